import { readFileSync } from 'node:fs'
import { describe, expect, onTestFinished, test } from 'vitest'
import { Machine } from '../peer/machine.js'
import { sandbox } from '../support/sandbox.js'
import { KuboNode } from './kubo-node.mjs'
import { addLargeDirectory, eventually, makeSample, sharedKubo } from './support.js'

const addressOf = async (kubo, pattern = /./) =>
  JSON.parse(await kubo.ipfs('id')).Addresses.find((address) => pattern.test(address))

async function ownKubo(configure = () => {}) {
  const kubo = await KuboNode.create(sandbox().path('kubo'), { configure })
  onTestFinished(() => kubo.stop('SIGKILL'))
  return kubo.start()
}

describe('with the address of one Kubo', () => {
  const [known, other] = [sharedKubo(), sharedKubo()]

  test('a mount reads a tree, and resolves a name, that only another Kubo holds', async () => {
    await other.connect(known)
    const machine = new Machine()
    const dir = addLargeDirectory(makeSample(machine.box.path('sample')))
    const cid = await other.ipfs('add', '-rQ', dir)
    await other.ipfs('routing', 'provide', cid)
    const name = await other.ipfs('name', 'publish', '-Q', cid)
    const mount = await machine.mount('--peer', await addressOf(known))
    await machine.box.sh(`diff -r --no-dereference sample mnt/ipns/${name}/`)
    expect(await machine.cidfs('peer', 'ls')).toContain(await addressOf(other))
    expect(await known.ipfs('refs', 'local')).not.toContain(cid)
    expect(mount.log()).not.toContain('warning')
  })

  test.each(['blake2b-256', 'sha2-512', 'blake3'])('blocks hashed with %s are verified and read', async (hash) => {
    const machine = new Machine()
    const cid = await known.ipfs('add', '-rQ', '--hash', hash, machine.files(hash, { file: 600_000 }))
    await machine.cidfs('get', cid, 'copy', '--peer', await addressOf(known))
    await machine.box.sh(`diff -r ${hash} copy`)
  })

  test('the other Kubo reads what is shared and published, and nothing else', async () => {
    await other.connect(known)
    const machine = new Machine()
    await machine.mount('--peer', await addressOf(known))
    await machine.box.sh(`cp -r ${machine.files('photos', { large: 5_000_000 })} mnt/mfs/; echo private >mnt/mfs/diary`)
    const shared = await machine.cidfs('share', 'add', '/mfs/photos')
    const { id } = JSON.parse(await machine.cidfs('peer', 'id', '--json'))
    await eventually(async () => expect(await other.ipfs('routing', 'findprovs', '-n1', shared)).toBe(id))
    await other.ipfs('get', shared, '-o', machine.box.path('copy'))
    expect(readFileSync(machine.box.path('copy/large')).equals(readFileSync(machine.box.path('photos/large')))).toBe(
      true,
    )

    const name = await machine.cidfs('key', 'gen', 'site')
    for (const text of ['first', 'second']) {
      await machine.box.sh(`echo ${text} >mnt/ipns/site/file`)
      const path = await machine.cidfs('name', 'resolve', 'site')
      await eventually(async () => expect(await other.ipfs('name', 'resolve', '--nocache', name)).toBe(path))
      expect(await other.ipfs('cat', text === 'first' ? `/ipns/${name}/file` : `${path}/file`)).toBe(text)
    }
    await eventually(async () => expect(await machine.cidfs('status', '--json')).toContain('"state":"published"'))

    for (const path of ['/mfs', '/mfs/diary']) {
      const { cid } = JSON.parse(await machine.cidfs('stat', path, '--json'))
      await expect(other.ipfs('block', 'get', '--timeout', '3s', cid)).rejects.toThrow('deadline exceeded')
    }
  })

  test('a key that was published elsewhere is published above that sequence', async () => {
    await other.connect(known)
    const machine = new Machine()
    const name = await other.ipfs('key', 'gen', 'moved')
    await other.ipfs('name', 'publish', '--key', 'moved', '--sequence', '50', '/ipfs/bafkqaaa')
    await other.ipfs('key', 'export', 'moved', '-o', machine.box.path('key'))
    await machine.cidfs('key', 'import', 'moved', 'key')
    const cid = await machine.cidfs('add', machine.files('site', { index: 'moved' }))
    const flags = ['--key', 'moved', '--json', '--peer', await addressOf(known)]
    expect(JSON.parse(await machine.cidfs('name', 'publish', cid, ...flags))).toMatchObject({ state: 'published' })
    expect(await known.ipfs('name', 'resolve', '--nocache', name)).toBe(`/ipfs/${cid}`)
  })
})

test.each([
  ['QUIC', '/ip4/127.0.0.1/udp/0/quic-v1'],
  ['WebSockets', '/ip4/127.0.0.1/tcp/0/ws'],
])('blocks go both ways over %s', async (_, listen) => {
  const kubo = await ownKubo((config) => {
    config.Addresses.Swarm = [listen]
  })
  const machine = new Machine({ 'Addresses.Swarm': [listen] })
  const theirs = await kubo.ipfs('add', '-rQ', machine.files('theirs', { file: 3_000_000 }))
  await machine.cidfs('get', theirs, 'copy', '--peer', await addressOf(kubo))
  const ours = await machine.cidfs(
    'share',
    'add',
    await machine.cidfs('add', machine.files('ours', { file: 3_000_000 })),
  )
  await machine.serve()
  await kubo.ipfs('swarm', 'connect', await machine.address())
  await kubo.ipfs('get', ours, '-o', machine.box.path('back'))
  await machine.box.sh('diff -r theirs copy; diff -r ours back')
})

test('a read carries on when the Kubo that served it dies, and another has announced the root', async () => {
  const [router, first, second] = await Promise.all([ownKubo(), ownKubo(), ownKubo()])
  const machine = new Machine()
  const dir = machine.files('film', { file: 60_000_000 })
  const cid = await first.ipfs('add', '-rQ', dir)
  await machine.mount('--peer', await addressOf(first), '--peer', await addressOf(router))
  await machine.box.sh(`cmp -n 1000000 film/file mnt/ipfs/${cid}/file`)
  await second.ipfs('add', '-rQ', dir)
  await second.connect(router)
  await eventually(() => second.ipfs('routing', 'provide', cid))
  await machine.box.sh(`cat mnt/ipfs/${cid}/file | { head -c 5000000; kill -9 ${first.pid}; cat; } | cmp - film/file`)
  expect(await machine.cidfs('peer', 'ls')).toContain(await addressOf(second))
})

test("two machines that accept no connection meet through Kubo's relay", async () => {
  const relay = await ownKubo((config) => {
    config.Internal = { Libp2pForceReachability: 'public' }
    config.Swarm.RelayService = { Enabled: true, ConnectionDataLimit: 1 << 30 }
  })
  const [first, second] = [new Machine({ 'Addresses.Swarm': [] }), new Machine({ 'Addresses.Swarm': [] })]
  const cid = await first.cidfs('add', first.files('site', { file: 3_000_000 }))
  const name = await first.cidfs('name', 'publish', cid)
  await first.serve('--peer', await addressOf(relay))
  await eventually(async () => expect(await first.address(/p2p-circuit/)).toBeDefined())
  await second.mount('--peer', await addressOf(relay))
  await second.box.sh(`cmp mnt/ipns/${name}/file ${first.box.path('site/file')}`)
  expect(await second.cidfs('peer', 'ls')).toContain('/p2p-circuit/')
})

test('a private network of Kubos admits cidfs only with its key', async () => {
  const key = `/key/swarm/psk/1.0.0/\n/base16/\n${'5a'.repeat(32)}\n`
  const machine = new Machine()
  const kubo = await KuboNode.create(machine.box.path('kubo'))
  onTestFinished(() => kubo.stop('SIGKILL'))
  await machine.box.sh(`printf '${key}' >kubo/swarm.key`)
  await kubo.start()
  const cid = await kubo.ipfs('add', '-rQ', machine.files('private', { file: 300_000 }))
  const get = ['get', cid, 'copy', '--peer', await addressOf(kubo)]
  expect((await machine.try(...get, '--timeout', '5s')).stderr).toContain('cannot fetch block')
  await machine.box.sh(`sed 's/$/\\r/' kubo/swarm.key >repo/swarm.key`)
  await machine.cidfs(...get)
  await machine.box.sh('diff -r private copy')
})

test('with a Kubo attached, share add gives it the tree, and no peer runs', async () => {
  const kubo = await ownKubo()
  const machine = new Machine()
  const server = await machine.serve('--kubo', kubo.rpcUrl)
  const cid = await machine.cidfs('add', machine.files('photos', { file: 'for Kubo' }))
  await machine.cidfs('share', 'add', cid, '--kubo', kubo.rpcUrl)
  expect([await kubo.ipfs('cat', '--offline', `${cid}/file`), server.peerPid()]).toEqual(['for Kubo', undefined])
})
