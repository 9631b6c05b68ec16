import { Libp2pRecord } from '@libp2p/record'
import { Key } from 'interface-datastore'
import { expect, test } from 'vitest'
import { generateKey, nameOfKey } from '../../../src/names/key-format.js'
import { multihashOfName } from '../../../src/names/name.js'
import { signRecord } from '../../../src/names/record.js'
import { BoundedStore } from '../../../src/peer/dht/store.js'

test('an older record does not replace a newer one, unless that has lapsed', async () => {
  const key = generateKey('ed25519')
  const routingKey = Buffer.concat([Buffer.from('/ipns/'), multihashOfName(await nameOfKey(key))])
  const store = new BoundedStore()
  const put = async (sequence, lifetimeMs = 3600_000) => {
    const { bytes } = await signRecord(key, '/ipfs/bafkqaaa', sequence, { lifetimeMs, ttlMs: 0 })
    return store.put(new Key('/lan/record/name'), new Libp2pRecord(routingKey, bytes, new Date()).serialize())
  }
  await put(5n)
  await expect(put(4n)).rejects.toThrow('newer')
  await put(9n, -1000)
  await put(6n)
})

test('a flood of provider records pushes out the oldest of them, and nothing that is known of peers', async () => {
  const store = new BoundedStore()
  const names = ['/peers/friend', ...Array.from({ length: 9000 }, (_, n) => `/lan/provider/${n}`)]
  for (const name of names) await store.put(new Key(name), new Uint8Array(8))
  expect([0, 1, 9000].map((at) => store.has(new Key(names[at])))).toEqual([true, false, true])
})
