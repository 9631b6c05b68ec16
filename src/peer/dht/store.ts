import type { AbortOptions } from '@libp2p/interface'
import { Libp2pRecord } from '@libp2p/record'
import { MemoryDatastore } from 'datastore-core/memory'
import type { Key } from 'interface-datastore'
import { ipnsSelector } from 'ipns/selector'
import { ipnsValidator } from 'ipns/validator'
import { LRUCache } from 'lru-cache'

const MAX_BYTES = 4 * 1024 * 1024
/** What an entry costs beside its value. */
const ENTRY_BYTES = 512

/**
 * What libp2p knows of peers, and what others store in this peer's part of the DHT. Each has a limit of its own, so
 * that a flood of one cannot push out the other.
 */
export class BoundedStore extends MemoryDatastore {
  readonly #peers = this.#ledger()
  readonly #dht = this.#ledger()

  /** Refuses an IPNS record that is older than the valid one held, which the library would replace. */
  override async put(key: Key, value: Uint8Array, options?: AbortOptions): Promise<Key> {
    const name = key.toString()
    if (name.includes('/record/')) await this.#requireNewest(key, value)
    this.#ledgerOf(name).set(name, key, { size: Math.min(MAX_BYTES, value.length + ENTRY_BYTES) })
    return super.put(key, value, options)
  }

  override get(key: Key, options?: AbortOptions): Uint8Array | Promise<Uint8Array> {
    this.#ledgerOf(key.toString()).get(key.toString())
    return super.get(key, options)
  }

  async #requireNewest(key: Key, value: Uint8Array): Promise<void> {
    const offered = Libp2pRecord.deserialize(value)
    if (!Buffer.from(offered.key).toString('latin1').startsWith('/ipns/') || !(await this.has(key))) return
    const held = Libp2pRecord.deserialize(await this.get(key)).value
    if (ipnsSelector(offered.key, [offered.value, held]) === 0) return
    const isValid = await ipnsValidator(offered.key, held).then(
      () => true,
      () => false,
    )
    if (isValid) throw new Error('a newer record is known')
  }

  #ledgerOf(name: string): LRUCache<string, Key> {
    return name.startsWith('/peers/') ? this.#peers : this.#dht
  }

  #ledger(): LRUCache<string, Key> {
    return new LRUCache({ maxSize: MAX_BYTES, dispose: (key, _, reason) => reason === 'evict' && this.delete(key) })
  }
}
