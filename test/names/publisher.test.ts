import { readdirSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { expect, test, vi } from 'vitest'
import { pathOfTree, treeRootOf } from '../../src/names/own-records.js'
import { isNewer, verifyRecord } from '../../src/names/record.js'
import { collectGarbage } from '../../src/repo/gc/collect.js'
import { answer, Blocks, stall } from '../remote/mocks.js'
import { mockRouter, openNames, stranger } from './mocks.js'

const blocks = new Blocks()
const [one, two] = [blocks.raw('one'), blocks.raw('two')]

async function commit({ repo, publisher }, cid, label = 'local') {
  await repo.blocks.put(cid, blocks.get(cid))
  await repo.roots.set(treeRootOf(label), cid)
  publisher?.treeMoved(label)
}

async function recordAt(router, { names }, label = 'local') {
  const { name } = await names.keys.describe(label)
  return verifyRecord(name, router.records.get(name))
}
const arrives = (router, node, cid, sequence, label?) =>
  vi.waitFor(
    async () => expect(await recordAt(router, node, label)).toMatchObject({ value: pathOfTree(cid), sequence }),
    5000,
  )

test('a key that was never written to publishes nothing, and is not even made', async () => {
  const router = await mockRouter()
  const node = await openNames({}, router.config)
  node.publisher.start()
  expect(await node.publisher.status()).toEqual([])
  await node.close()
  expect([router.requests, readdirSync(node.repo.paths.keys)]).toEqual([[], []])
})

test('each commit is signed with the next sequence, and sent', async () => {
  const router = await mockRouter()
  const node = await openNames({}, router.config)
  await commit(node, one)
  await arrives(router, node, one, 0n)
  await commit(node, two)
  await arrives(router, node, two, 1n)
  await node.publisher.send('local')
  expect(await node.publisher.status()).toMatchObject([{ label: 'local', state: 'published', sentTo: router.url }])
})

test('what was committed offline, or just before a crash, outlives gc and is sent after a restart', async () => {
  const offline = await openNames({ offline: true })
  await commit(offline, one)
  await offline.publisher.send('local')
  expect(await offline.publisher.status()).toMatchObject([{ state: 'local', sequence: '0' }])
  expect((await offline.names.resolve((await offline.names.keys.describe('local')).name)).path).toBe(pathOfTree(one))
  await commit({ repo: offline.repo }, two)
  await collectGarbage(offline.repo, { inUse: async () => [] })
  await offline.remotes.close()
  const router = await mockRouter()
  const node = await openNames({}, router.config, offline.dir)
  node.publisher.start()
  await arrives(router, node, two, 1n)
  expect(String(await node.repo.blocks.get(two))).toBe('two')
})

test('an outage shows in the status, warns once, and is outlasted', async () => {
  const router = await mockRouter()
  const { handle } = router
  router.handle = answer(400)
  const node = await openNames({}, router.config)
  await commit(node, one)
  await node.publisher.send('local')
  expect(await node.publisher.status()).toMatchObject([
    { state: 'pending', error: expect.stringContaining('HTTP 400') },
  ])
  router.handle = handle
  await arrives(router, node, one, 0n)
  expect(node.warnings.length).toBe(1)
}, 10_000)

test('a record is renewed every period, with the same sequence', async () => {
  const router = await mockRouter()
  const node = await openNames({}, { ...router.config, Ipns: { RepublishPeriod: '1s', RecordLifetime: '1h' } })
  await commit(node, one)
  await arrives(router, node, one, 0n)
  const { expiresAt } = await recordAt(router, node)
  expect(expiresAt - Date.now()).toBeLessThanOrEqual(3600_000)
  await vi.waitFor(async () => expect((await recordAt(router, node)).expiresAt).toBeGreaterThan(expiresAt), 4000)
  await arrives(router, node, one, 0n)
})

test('an imported key goes on from the sequence on the network, and a removed one from its own', async () => {
  const [router, owner] = [await mockRouter(), await stranger()]
  router.records.set(owner.name, await owner.sign(pathOfTree(one), 41))
  const node = await openNames({}, router.config)
  await node.names.keys.add('site', owner.key)
  await commit(node, two, 'site')
  await arrives(router, node, two, 42n, 'site')
  await node.publisher.removeKey('site')
  expect([node.names.keys.labels(), node.repo.roots.list().size]).toEqual([['local'], 0])
  router.records.clear()
  await node.names.keys.add('back', owner.key)
  await commit(node, one, 'back')
  await arrives(router, node, one, 43n, 'back')
})

/** A key that has published sequence 50 elsewhere, at a router that, like a DHT, takes any put and keeps the best. */
async function importedKey(overrides = {}, others = []) {
  const [router, owner] = [await mockRouter(), await stranger()]
  router.records.set(owner.name, await owner.sign(pathOfTree(one), 50))
  const { handle } = router
  const lookups = { handle }
  router.handle = async (request, reply) => {
    if (request.method === 'GET') return lookups.handle(request, reply)
    const records = [request.body, router.records.get(owner.name)].map((bytes) => verifyRecord(owner.name, bytes))
    const [put, kept] = await Promise.all(records)
    return isNewer(put, kept) ? handle(request, reply) : reply.end()
  }
  const node = await openNames(overrides, { Routing: { DelegatedRouters: [router.url, ...others] } })
  await node.names.keys.add('site', owner.key)
  const publish = async (cid) => {
    await commit({ repo: node.repo }, cid, 'site')
    await node.publisher.send('site')
    return node.publisher.statusOf('site')
  }
  return { router, owner, node, lookups, handle, publish }
}

test('a slow lookup is waited for, though a quicker remote has an older record', async () => {
  const stale = await mockRouter()
  const { owner, lookups, handle, publish } = await importedKey({}, [stale.url])
  stale.records.set(owner.name, await owner.sign(pathOfTree(one), 3))
  lookups.handle = (...request) => sleep(5500).then(() => handle(...request))
  expect(await publish(two)).toMatchObject({ state: 'published', sequence: '51' })
}, 30_000)

test.each([
  ['is silent', stall],
  ['gives up', answer(504)],
  ['is refused', answer(403)],
])('a record is not called published while the lookup %s', async (_, failing) => {
  const { router, node, lookups, handle, publish } = await importedKey({ timeout: '2s' })
  lookups.handle = failing
  expect(await publish(two)).toMatchObject({ state: 'pending', error: expect.stringContaining('a newer record may') })
  lookups.handle = handle
  await node.publisher.send('site')
  expect(await node.publisher.statusOf('site')).toMatchObject({ state: 'published', sequence: '51' })
  await arrives(router, node, two, 51n, 'site')
})

test("a server that is both gateway and router is asked as a router, since Kubo's gateway fails on a new name", async () => {
  const router = await mockRouter()
  const { handle } = router
  router.handle = (request, reply) => (request.url.pathname.startsWith('/ipns/') ? answer(500) : handle)(request, reply)
  const node = await openNames({ gateway: [router.url] }, router.config)
  await commit({ repo: node.repo }, one)
  await node.publisher.send('local')
  expect(await node.publisher.status()).toMatchObject([{ state: 'published' }])
})

test('a key that is used elsewhere meanwhile is outranked by the next commit', async () => {
  const { router, owner, node, publish } = await importedKey()
  await publish(two)
  router.records.set(owner.name, await owner.sign(pathOfTree(two), 60))
  expect(await publish(one)).toMatchObject({ state: 'published', sequence: '61' })
  await arrives(router, node, one, 61n, 'site')
})

test('a renewal that has lost to another holder of the key says so, and does not take the name back', async () => {
  const { router, owner, node, publish } = await importedKey()
  await publish(two)
  router.records.set(owner.name, await owner.sign(pathOfTree(one), 60))
  await node.names.own.set('site', { ...node.names.own.get('site'), signedAt: new Date(0).toISOString() })
  await node.publisher.send('site')
  const error = expect.stringContaining('sequence 60 elsewhere')
  expect(await node.publisher.statusOf('site')).toMatchObject({ state: 'pending', sequence: '51', error })
  expect(await publish(blocks.raw('three'))).toMatchObject({ state: 'published', sequence: '61' })
})

test('a record that was sent still shows as published to a process with no remotes', async () => {
  const router = await mockRouter()
  const node = await openNames({}, router.config)
  await commit(node, one)
  await node.close()
  const offline = await openNames({ offline: true }, {}, node.dir)
  expect(await offline.publisher.status()).toMatchObject([{ state: 'published', sentTo: router.url }])
})

test('removing a key ends the send that is under way', async () => {
  const router = await mockRouter()
  router.handle = stall
  const node = await openNames({}, router.config)
  await commit(node, one)
  const sending = node.publisher.send('local')
  await vi.waitFor(() => expect(router.requests).not.toEqual([]))
  await node.publisher.removeKey('local')
  await sending
  expect([node.warnings, await node.publisher.status()]).toEqual([[], []])
})
