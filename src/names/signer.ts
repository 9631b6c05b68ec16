import type { Names } from './names.js'
import { type Publication, publicationOf } from './own-records.js'
import { decodeRecord, type IpnsRecord, signRecord, type Terms } from './record.js'

/** Every change to what one key has signed, made one at a time. Only the repo's owner has one. */
export class Signer {
  readonly #names: Names
  readonly #label: string
  #last: Promise<unknown> = Promise.resolve()

  constructor(names: Names, label: string) {
    this.#names = names
    this.#label = label
  }

  /** Signs the key's tree if the record does not point to it yet. Undefined while the key has nothing to say. */
  catchUp(): Promise<Publication | undefined> {
    return this.#update(async (current) => {
      const value = this.#names.own.valueOf(this.#label)
      return value === undefined || value === current?.value
        ? current
        : this.#next(current, value, current?.terms ?? {})
    })
  }

  /** Signs a value, with the next sequence number, once `prepare` has moved or removed the key's tree to match. */
  async sign(value: string, terms: Partial<Terms>, prepare: () => Promise<void>): Promise<Publication> {
    const signed = await this.#update(async (current) => {
      const next = await this.#next(current, value, terms)
      await prepare()
      return next
    })
    return signed as Publication
  }

  /** Extends the record's life. The sequence stays, so that a later value from another holder of the key still wins. */
  renew(): Promise<Publication | undefined> {
    return this.#update(async (current) => {
      if (current === undefined) return undefined
      return { ...(await this.#signed(current.value, BigInt(current.sequence), current.terms)), sent: current.sent }
    })
  }

  /** Signs an unsent value again if `rival`, which was found on the network, would win over it. */
  outrank(rival: IpnsRecord): Promise<Publication | undefined> {
    return this.#update(async (current) => {
      if (current?.sent !== null || rival.sequence < BigInt(current.sequence)) return current
      const isOurs = rival.sequence === BigInt(current.sequence) && rival.value === current.value
      return isOurs ? current : this.#signed(current.value, rival.sequence + 1n, current.terms)
    })
  }

  markSent({ record }: Publication, to: string): Promise<unknown> {
    const sent = { to, at: new Date().toISOString() }
    return this.#update(async (current) => (current?.record === record ? { ...current, sent } : current))
  }

  /** Removes the key and its tree. The last record stays among those seen, in case the key comes back. */
  removeKey(): Promise<unknown> {
    const { keys, own, seen, space } = this.#names
    return this.#update(async (current) => {
      // A key that is damaged has no name to keep the record under.
      const name = current && (await keys.describe(this.#label).catch(() => undefined))?.name
      if (current !== undefined && name !== undefined) {
        const record = await decodeRecord(Buffer.from(current.record, 'base64'))
        // Removing has to work on a full disk.
        await space.spending(0, 'save', () => seen.offer(name, record))
      }
      // In this order, a crash cannot leave a tree for the next key of this label to publish.
      await own.remove(this.#label)
      await keys.remove(this.#label)
      return undefined
    })
  }

  #update(
    change: (current: Publication | undefined) => Promise<Publication | undefined>,
  ): Promise<Publication | undefined> {
    const result = this.#last.then(async () => {
      const current = this.#names.own.get(this.#label)
      const next = await change(current)
      if (next !== undefined && next !== current) await this.#names.own.set(this.#label, next)
      return next
    })
    this.#last = result.catch(() => {})
    return result
  }

  async #next(current: Publication | undefined, value: string, terms: Partial<Terms>): Promise<Publication> {
    const { name } = await this.#names.keys.describe(this.#label)
    const seen = (await this.#names.seen.get(name))?.sequence ?? -1n
    const own = BigInt(current?.sequence ?? -1)
    return this.#signed(value, (own > seen ? own : seen) + 1n, terms)
  }

  async #signed(value: string, sequence: bigint, terms: Partial<Terms>): Promise<Publication> {
    const key = await this.#names.keys.privateKey(this.#label)
    return publicationOf(await signRecord(key, value, sequence, this.#names.termsFor(terms)), terms)
  }
}
