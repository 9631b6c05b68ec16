import { expect, test } from 'vitest'
import { sandbox } from '../support/sandbox.js'

test('config set mends a file that stops every other command, and show hides the secret', async () => {
  const box = sandbox()
  const API = { Endpoint: 'http://127.0.0.1:9', Key: 'hunter2' }
  const config = { Datastore: { GCPeriod: 'often' }, Mount: {}, Swarm: {}, Pinning: { RemoteServices: { a: { API } } } }
  await box.sh(`mkdir repo; echo '${JSON.stringify(config)}' > repo/config`)
  const [status, check] = await Promise.all([box.try(['status']), box.try(['config', 'check'])])
  for (const { code, stderr } of [status, check]) {
    expect([code, stderr]).toEqual([1, expect.stringMatching(/^cidfs: Datastore.GCPeriod must be a duration.*\n$/)])
  }
  expect(check.stdout).toMatch(/^kubo +Swarm .*\nunknown +Mount \(did you mean Mounts\?\)$/m)

  await box.cidfs('config', 'set', 'Datastore.GCPeriod', '2h')
  expect(JSON.parse(await box.cidfs('config', 'show'))).toMatchObject({
    Datastore: { GCPeriod: '2h' },
    Pinning: { RemoteServices: { a: { API: { Key: '<hidden>' } } } },
  })
  const { stderr } = await box.try(['config', 'profile', 'apply', 'test', '--config', 'repo/config'])
  expect(stderr).toContain('never written')
  expect(await box.sh('grep -c -e hunter2 -e AutoConf repo/config; stat -c %a repo/config')).toBe('1\n600')
})
