import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { base32 } from 'multiformats/bases/base32'
import { base58btc } from 'multiformats/bases/base58'
import { CID } from 'multiformats/cid'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { answer, mockServer, stall } from '../remote/mocks.js'
import { hasVectors, VECTORS } from '../support/requirements.js'
import { readVectors } from '../support/vector-trees.js'
import { mockDns, mockRouter, openNames, stranger } from './mocks.js'

const [A, B] = ['/ipfs/bafkqaalb', '/ipfs/bafkqaalc']
const pathOf = async (names, name) => (await names.resolve(name)).path

function advanceClock(ms) {
  vi.setSystemTime(Date.now() + ms)
  onTestFinished(() => void vi.useRealTimers())
}

describe.runIf(hasVectors())('the public records', () => {
  const expected = readVectors('ipns/expected.json', {})
  test.each(Object.entries(expected))('%s gets its verdict', async (file, vector) => {
    const router = await mockRouter()
    router.records.set(vector.nameBase36, readFileSync(join(VECTORS, 'ipns', file)))
    const { names } = await openNames({}, router.config)
    if (!vector.valid) return expect(names.resolve(vector.name)).rejects.toThrow('its record is invalid')
    expect(await pathOf(names, vector.name)).toBe(vector.value)
    const { sequence, ttlMs } = await names.record(vector.name)
    expect([sequence, ttlMs]).toEqual([BigInt(vector.sequence), Number(BigInt(vector.ttlNs) / 1000000n)])
  })
})

describe("a key's name", () => {
  async function published(value, sequence = 1, terms = {}) {
    const [router, owner] = [await mockRouter(), await stranger()]
    router.records.set(owner.name, await owner.sign(value, sequence, terms))
    return { router, owner, ...(await openNames({}, router.config)) }
  }

  test('resolves in every spelling, with one lookup until its TTL is over', async () => {
    const { router, owner, names } = await published(A, 1, { ttlMs: 60_000 })
    const cid = CID.parse(owner.name)
    const spellings = [
      owner.name,
      owner.name.toUpperCase(),
      cid.toString(base32),
      base58btc.baseEncode(cid.multihash.bytes),
    ]
    expect(await Promise.all(spellings.map((name) => pathOf(names, name)))).toEqual([A, A, A, A])
    router.records.set(owner.name, await owner.sign(B, 2))
    advanceClock(40_000)
    expect(await names.resolve(owner.name)).toEqual({ path: A, ttlMs: expect.toSatisfy((ms) => ms <= 20_000) })
    expect(router.requests.length).toBe(1)
    advanceClock(21_000)
    expect(await pathOf(names, owner.name)).toBe(B)
  })

  test('never goes back to an older sequence, even after a restart, and resolves offline', async () => {
    const { router, owner, names, dir, close } = await published(B, 5)
    await names.resolve(owner.name)
    await close()
    router.records.set(owner.name, await owner.sign(A, 4, { lifetimeMs: 7200_000 }))
    const again = await openNames({}, router.config, dir)
    expect(await pathOf(again.names, owner.name)).toBe(B)
    await again.close()
    const offline = await openNames({ offline: true }, {}, dir)
    expect(await pathOf(offline.names, owner.name)).toBe(B)
    await offline.close()
    advanceClock(3700_000)
    await expect((await openNames({}, router.config, dir)).names.resolve(owner.name)).rejects.toThrow(
      'older than sequence 5',
    )
  })

  test('takes the newest valid record of all the remotes, and does not wait for a dead one', async () => {
    const [owner, forger] = [await stranger(), await stranger()]
    const records = [await owner.sign(A, 1), await forger.sign(A, 9), await owner.sign(B, 2)]
    const servers = await Promise.all(
      [stall, ...records.map((record) => answer(200, record))].map((h) => mockServer(h)),
    )
    const { names } = await openNames({ gateway: servers.map(({ url }) => url), timeout: '1m' })
    expect(await pathOf(names, owner.name)).toBe(B)
  })

  test.each([
    ['has no record', answer(404), 'EIO'],
    ['sends garbage', answer(200, 'garbage'), 'EIO'],
    ['sends too much', answer(200, Buffer.alloc(20_000)), 'EIO'],
    ['stalls', stall, 'ETIMEDOUT'],
  ])('is not ENOENT when the remote %s', async (_, handle, code) => {
    const { names } = await openNames({ gateway: [(await mockServer(handle)).url], timeout: '300ms' })
    await expect(names.resolve((await stranger()).name)).rejects.toMatchObject({ code })
  })

  test('is refused once its record has expired', async () => {
    const { owner, names } = await published(A, 1, { lifetimeMs: 1000 })
    advanceClock(2000)
    await expect(names.resolve(owner.name)).rejects.toThrow('expired')
  })

  test.each([`${A}/../../x`, '/etc/x', '/ipfs/nonsense', '/ipns/local', `${A}/a\0b`])(
    'may not point to %j',
    async (value) => {
      const { owner, names } = await published(value)
      await expect(names.resolve(owner.name)).rejects.toThrow('is not an IPFS path')
    },
  )
})

describe('DNSLink', () => {
  test('follows a chain of names and joins their paths, within the shortest TTL', async () => {
    const [router, owner] = [await mockRouter(), await stranger()]
    router.records.set(owner.name, await owner.sign(`${A}/x/`, 1, { ttlMs: 900_000 }))
    const dns = await mockDns({
      'xn--bcher-kva.example': ['v=spf1', 'dnslink=/ipfs/bad', ['dnslink=/ipns/b.', 'example/z']],
      'b.example': [`dnslink=/ipns/${owner.name}/y`],
    })
    const { names } = await openNames({}, { ...router.config, ...dns.config })
    const { path, ttlMs } = await names.resolve('Bücher.example')
    expect([path, ttlMs > 290_000 && ttlMs <= 300_000]).toEqual([`${A}/x/y/z`, true])
  })

  test('asks the resolver of the longest suffix, and obeys DNS.MaxCacheTTL', async () => {
    const [root, special] = [await mockDns({}), await mockDns({ 'a.test': [`dnslink=${A}`] })]
    const { names } = await openNames(
      {},
      { DNS: { Resolvers: { '.': root.url, 'TEST.': special.url }, MaxCacheTTL: '0s' } },
    )
    expect([await pathOf(names, 'a.test'), await pathOf(names, 'a.test')]).toEqual([A, A])
    expect([root.requests.length, special.requests.length]).toEqual([0, 2])
  })

  test.each([
    ['none.example', 'ENOENT'],
    ['plain.example', 'ENOENT'],
    ['failing.example', 'EIO'],
    ['circle.example', 'ELOOP'],
    ['n0.example', 'ELOOP'],
  ])('%s is %s', async (domain, code) => {
    const chain = Array.from({ length: 40 }, (_, n) => [`n${n}.example`, [`dnslink=/ipns/n${n + 1}.example`]])
    const zone = { 'plain.example': ['hi'], 'failing.example': 2, 'circle.example': ['dnslink=/ipns/circle.example'] }
    const { names } = await openNames({}, (await mockDns({ ...zone, ...Object.fromEntries(chain) })).config)
    await expect(names.resolve(domain)).rejects.toMatchObject({ code })
  })

  test('probes, and everything under --offline, cause no lookup', async () => {
    const [router, dns] = [await mockRouter(), await mockDns({})]
    const config = { ...router.config, ...dns.config }
    const { names } = await openNames({}, config)
    const probes = '.git .Trash-1000 ._x.example HEAD desktop.ini package.json README.md 10.0.0.1 a..b *.com bafkqaalb'
    for (const probe of probes.split(' ')) await expect(names.resolve(probe)).rejects.toMatchObject({ code: 'ENOENT' })
    await expect((await openNames({ offline: true }, config)).names.resolve('a.example')).rejects.toThrow('--offline')
    expect([router.requests, dns.requests]).toEqual([[], []])
  })
})
