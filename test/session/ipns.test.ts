import { open } from 'node:fs/promises'
import { describe, expect, test, vi } from 'vitest'
import { verifyRecord } from '../../src/names/record.js'
import { mockDns, mockRouter, stranger } from '../names/mocks.js'
import { mockPinService } from '../remote/mock-pin-service.js'
import { answer, mockServer } from '../remote/mocks.js'
import { canMount } from '../support/requirements.js'
import { sandbox } from '../support/sandbox.js'
import { FarTrees, writeConfig } from './network-mocks.js'

const eventually = (check) => vi.waitFor(check, { timeout: 20_000, interval: 100 })
const namesOf = async (box) => JSON.parse(await box.cidfs('status', '--json')).names

describe.runIf(canMount())('ipns/', () => {
  test('has an empty, writable local/ in a fresh repo, offline, and a directory for each new key', async () => {
    const box = sandbox()
    const mount = await box.mount()
    expect(await box.sh('ls -A mnt/ipns/local; test ! -e mnt/ipns/site; echo one > mnt/ipns/local/a')).toBe('')
    const name = await box.cidfs('key', 'gen', 'site')
    await box.sh(`echo two > mnt/ipns/${name}/b; cidfs cp /ipns/local/a /ipns/${name}/copied/; sync mnt/ipns/site`)
    expect(await box.sh(`ls mnt/ipns | grep -cx -e site -e ${name}; cat mnt/ipns/site/{b,copied/a}`)).toBe(
      '2\ntwo\none',
    )
    expect(await box.sh('! mkdir mnt/ipns/other 2>&1')).toContain('Read-only file system')

    await mount.kill()
    const again = await box.mount('--root', '/ipns/site/copied')
    await box.sh('echo three >> mnt/a')
    expect((await box.try(['key', 'rm', 'site'])).stderr).toContain('/ipns/site is mounted with --root')
    await again.unmount()
    const site = (await namesOf(box)).find(({ label }) => label === 'site')
    expect(site).toMatchObject({ name, state: 'local' })
    expect(await box.sh(`cidfs get ${site.value}/copied/a out >/dev/null; cat out`)).toBe('one\nthree')
  })

  test('rolls back an edit that is not committed yet, and keeps a directory that is published as it stands', async () => {
    const box = sandbox()
    await box.mount()
    const script = `echo good > mnt/ipns/local/page; old=$(cidfs name resolve local)
      echo bad > mnt/ipns/local/page; cidfs name publish $old >/dev/null 2>&1; cat mnt/ipns/local/page
      exec 3>mnt/ipns/local/log; (while echo line >&3 && test ! -e stop; do sleep 0.01; done; echo last >&3) &
      cidfs name publish /ipns/local >/dev/null 2>&1; touch stop; wait; tail -n 1 mnt/ipns/local/log`
    expect(await box.sh(script)).toBe('good\nlast')
  })

  test('names a damaged key, goes on with the others, and can remove it', async () => {
    const box = sandbox()
    await box.sh('cidfs key gen site; echo one > a; cidfs add a --to /ipns/site/a; cidfs add a --to /ipns/local/a')
    await box.sh('echo spoiled > repo/keys/site')
    const { stdout, stderr } = await box.try(['key', 'ls'])
    expect([stdout.trim().split(' ').slice(1), stderr]).toEqual([['local'], expect.stringContaining('key rm site')])
    expect((await namesOf(box)).map(({ label }) => label)).toEqual(['local'])
    expect(await box.sh('cidfs key rm site; cidfs key ls | cut -d" " -f2')).toBe('local')
  })

  test('shows what name publish puts in place of a directory, whose open files take no more writes', async () => {
    const box = sandbox()
    await box.mount()
    await box.sh('mkdir mnt/mfs/site; echo new > mnt/mfs/site/page')
    const old = await open(box.path('mnt/ipns/local/old'), 'w')
    await old.write('unsaved')
    const { previous } = JSON.parse(await box.cidfs('name', 'publish', '/mfs/site', '--json'))
    await expect(old.write('lost')).rejects.toMatchObject({ code: 'EROFS' })
    await old.close()
    expect(await box.sh(`echo more > mnt/ipns/local/more; ls mnt/ipns/local; cat mnt${previous}/old`)).toBe(
      'more\npage\nunsaved',
    )

    await box.cidfs('name', 'publish', '/ipns/local/page')
    expect(await box.sh('test -L mnt/ipns/local; cat mnt/ipns/local')).toBe('new')
    expect((await box.try(['cp', '/mfs/site', '/ipns/local/'])).stderr).toContain('points to a file or a name')
    expect((await box.try(['add', '.', '--to', '/ipns/a.example/x'])).stderr).toContain('none of the keys')
    expect(await box.sh('cidfs key rm local --force 2>/dev/null; ls -A mnt/ipns/local')).toBe('')
  })

  test("links other people's names into ipfs/, follows their changes, and tells a failure from no such name", async () => {
    const far = new FarTrees()
    const [one, two] = [await far.directory({ f: 'one' }), await far.directory({ f: 'two' })]
    const [router, owner, unknown] = [await mockRouter(), await stranger(), await stranger()]
    const dns = await mockDns({ 'site.example': [`dnslink=/ipns/${owner.name}/f`], 'failing.example': 2 })
    router.records.set(owner.name, await owner.sign(`/ipfs/${one}`, 1))
    const box = sandbox()
    writeConfig(box, { ...router.config, ...dns.config })
    await box.mount('--gateway', (await mockServer(far.blocks.serve)).url)

    expect(await box.sh(`readlink mnt/ipns/${owner.name}; cat mnt/ipns/site.example`)).toBe(`../ipfs/${one}\none`)
    router.records.set(owner.name, await owner.sign(`/ipfs/${two}`, 2))
    await eventually(async () =>
      expect(await box.sh(`cat mnt/ipns/${owner.name}/f mnt/ipns/site.example`)).toBe('twotwo'),
    )
    const errorOf = async (name) => (await box.run('ls', [`mnt/ipns/${name}`])).stderr.trim().split(': ').at(-1)
    expect(await Promise.all(['none.example', 'failing.example', unknown.name].map(errorOf))).toEqual([
      'No such file or directory',
      'Input/output error',
      'Input/output error',
    ])
  })

  test('publishes a commit after an outage, a gc and a crash, and sends nothing of mfs/', async () => {
    const router = await mockRouter()
    const { handle } = router
    router.handle = answer(400)
    const box = sandbox()
    writeConfig(box, router.config)
    const mount = await box.mount('--gateway', router.url)
    await box.sh('echo secret > mnt/mfs/f; echo public > mnt/ipns/local/f; sync mnt')
    await eventually(async () =>
      expect(await box.cidfs('status')).toMatch(/ipns +local \/ipfs\/\w+ \(not yet published: .*HTTP 400/),
    )
    await box.cidfs('gc')
    await mount.kill()

    router.handle = handle
    await box.mount('--gateway', router.url)
    await eventually(async () => expect(await namesOf(box)).toMatchObject([{ state: 'published', sentTo: router.url }]))
    const [[name, record]] = router.records
    expect(await box.sh(`cat mnt${(await verifyRecord(name, record)).value}/f`)).toBe('public')
    expect(router.requests.filter(({ url }) => !url.pathname.endsWith(name))).toEqual([])
  })
})

test('a command publishes its change when no mount runs', async () => {
  const router = await mockRouter()
  const box = sandbox()
  writeConfig(box, router.config)
  await box.sh('echo page > index.html')
  await box.cidfs('add', 'index.html', '--to', '/ipns/local/', '--gateway', router.url)
  const [[name, record]] = router.records
  expect(await box.cidfs('name', 'resolve', name)).toBe((await verifyRecord(name, record)).value)
})

test.runIf(canMount())('the MFS policy keeps one pin of the last commit, at the services that have it on', async () => {
  const [on, off] = [await mockPinService(), await mockPinService()]
  const policy = { MFS: { Enable: true, RepinInterval: '100ms' } }
  const box = sandbox()
  const services = { on: on.config(policy).Pinning.RemoteServices.mock, off: off.config().Pinning.RemoteServices.mock }
  writeConfig(box, { Pinning: { RemoteServices: services } })
  await box.mount('--gateway', (await mockServer(answer(404))).url)
  for (const text of ['one', 'two']) {
    const cid = await box.sh(`echo ${text} > mnt/mfs/f; sync mnt/mfs; getfattr --only-values -n ipfs.cid mnt/mfs`)
    await eventually(() =>
      expect(on.pins).toMatchObject([{ pin: { cid, name: expect.stringMatching(/^policy\/k51/) } }]),
    )
  }
  expect([on.server.requests.filter(({ method }) => method === 'POST').length, off.server.requests]).toEqual([2, []])
})
