import { expect, test } from 'vitest'
import { sandbox } from '../support/sandbox.js'

test('a share outlasts its path and gc, says that nothing serves it, and goes by the path that it was shared by', async () => {
  const box = sandbox()
  const cid = await box.sh('mkdir photos; echo one >photos/a; cidfs add photos --to /mfs/photos')
  const added = await box.try(['share', 'add', '/mfs/photos/'])
  expect([added.stdout, added.stderr]).toEqual([`${cid}\n`, expect.stringContaining('nothing serves it')])
  const script = `cidfs rm /mfs/photos; cidfs gc >&2; cidfs share ls; cidfs cat ${cid}/a; cidfs share rm /mfs/photos`
  expect(await box.sh(script)).toBe(`${cid}\none\n${cid}`)
  const again = await box.try(['share', 'rm', '/mfs/photos'])
  expect([again.code, again.stderr]).toEqual([1, expect.stringContaining('is not shared')])
})

test('the peer keeps its ID, and a damaged key is named', async () => {
  const box = sandbox()
  const [first, second] = await Promise.all([box.cidfs('peer', 'id'), box.cidfs('peer', 'id')])
  expect([first, second]).toEqual([expect.stringMatching(/^\/p2p\/12D3KooW\w{44}$/), first])
  await box.sh('echo junk >repo/peer/identity')
  expect((await box.try(['peer', 'id'])).stderr).toContain('peer/identity is damaged')
})
