import { setTimeout as sleep } from 'node:timers/promises'
import { ipnsSelector } from 'ipns/selector'
import { ipnsValidator } from 'ipns/validator'
import { CidfsError, messageOf } from '../../errors.js'
import type { SignedName } from '../contract.js'
import type { Membership } from '../swarm/membership.js'
import { type Dht, routingKeyOf } from './dht.js'

/** A search ends with this many answers, as Kubo's does, or this long after the first. */
const QUORUM = 16
const GRACE_MS = 2000
const POLL_MS = 50
/** From a new connection to the peer's place in a routing table. */
const JOINING_MS = 1000

/** Stores a record here and at the peers closest to its name. Returns how many of those accepted it. */
export async function putRecord(
  dht: Dht,
  signed: SignedName,
  signal: AbortSignal,
  progress?: () => void,
): Promise<number> {
  let accepted = 0
  for await (const event of dht.put(routingKeyOf(signed.name), signed.record, { signal })) {
    if (event.name !== 'PEER_RESPONSE') continue
    progress?.()
    if (event.messageName === 'PUT_VALUE' && event.record && signed.record.equals(event.record.value)) accepted++
  }
  return accepted
}

/** IPNS records in the DHTs. */
export class Records {
  /** Those that this peer holds for its own keys, which tell nothing of what the network has. */
  own: readonly SignedName[] = []
  readonly #dhts: readonly Dht[]
  readonly #membership: Membership

  constructor(dhts: readonly Dht[], membership: Membership) {
    this.#dhts = dhts
    this.#membership = membership
  }

  /** The newest valid one. */
  async get(name: Uint8Array, signal: AbortSignal): Promise<Buffer> {
    const key = routingKeyOf(name)
    for (let lastChance = Number.POSITIVE_INFINITY; ; await sleep(5 * POLL_MS, undefined, { signal })) {
      if (this.#membership.isSettled) lastChance = Math.min(lastChance, performance.now() + JOINING_MS)
      const isLast = performance.now() >= lastChance
      const { records, answers } = await this.#search(key, signal)
      if (records.length > 0 && (answers > 0 || isLast)) return records[ipnsSelector(key, [...records])] as Buffer
      if (isLast && answers > 0) throw new CidfsError('ENOENT', 'the DHT has no record')
      this.#requireCompany()
    }
  }

  async put(signed: SignedName, signal: AbortSignal, progress: () => void): Promise<undefined> {
    const joined = (): Dht[] => this.#dhts.filter(({ routingTable }) => routingTable.size > 0)
    while (!this.#membership.isSettled || joined().length === 0) {
      this.#requireCompany()
      await sleep(POLL_MS, undefined, { signal })
    }
    const results = await Promise.allSettled(joined().map((dht) => putRecord(dht, signed, signal, progress)))
    if (results.some((result) => result.status === 'fulfilled' && result.value > 0)) return
    const failure = results.find((result) => result.status === 'rejected')
    throw new CidfsError('ENOENT', `no peer accepted the record${failure ? `: ${messageOf(failure.reason)}` : ''}`)
  }

  #requireCompany(): void {
    const reason = this.#membership.whyAlone()
    if (reason !== undefined) throw new CidfsError('ENETUNREACH', reason)
  }

  async #search(key: Buffer, outer: AbortSignal): Promise<{ records: Buffer[]; answers: number }> {
    const enough = new AbortController()
    const signal = AbortSignal.any([outer, enough.signal])
    const records: Buffer[] = []
    let answers = 0
    let timer: NodeJS.Timeout | undefined
    const ask = async (dht: Dht): Promise<void> => {
      for await (const event of dht.get(key, { signal })) {
        if (event.name === 'PEER_RESPONSE') answers++
        const value = event.name === 'VALUE' ? event.value : event.name === 'PEER_RESPONSE' && event.record?.value
        if (!value || this.own.some(({ record }) => record.equals(value))) continue
        if (
          !(await ipnsValidator(key, value).then(
            () => true,
            () => false,
          ))
        )
          continue
        if (records.push(Buffer.from(value)) >= QUORUM) enough.abort()
        timer ??= setTimeout(() => enough.abort(), GRACE_MS)
      }
    }
    await Promise.allSettled(this.#dhts.map(ask))
    clearTimeout(timer)
    outer.throwIfAborted()
    return { records, answers }
  }
}
