import { hash } from 'node:crypto'
import { mkdir } from 'node:fs/promises'
import { dirname } from 'node:path'
import { parsePeerAddress } from '../../config/peer-address.js'
import { readIfPresent, replaceFile } from '../../repo/durable-file.js'
import type { Startup } from '../contract.js'

const MAX_PEERS = 24
const MAX_NETWORKS = 4

/**
 * Addresses that answered before. They are kept apart for each set of first contacts, so that a run with --peer or
 * with a private network's key never dials what the public network taught. The file is only a hint.
 */
export class KnownPeers {
  readonly #path: string
  readonly #network: string

  constructor({ settings, swarmKey, knownPeersPath }: Startup) {
    this.#path = knownPeersPath
    const contacts = [settings.bootstrap.toSorted(), settings.peering.toSorted(), swarmKey?.toString()]
    this.#network = hash('sha256', JSON.stringify(contacts)).slice(0, 16)
  }

  list(): string[] {
    const addresses = this.#read()[this.#network]
    return (Array.isArray(addresses) ? addresses : []).flatMap((text) => parsePeerAddress(String(text)) ?? [])
  }

  /** They go before those that are known. */
  async add(addresses: readonly string[]): Promise<void> {
    const known = this.list()
    if (addresses.slice(0, MAX_PEERS).every((address) => known.includes(address))) return
    const ours = [this.#network, [...new Set([...addresses, ...known])].slice(0, MAX_PEERS)]
    const others = Object.entries(this.#read()).filter(([network]) => network !== this.#network)
    await mkdir(dirname(this.#path), { recursive: true, mode: 0o700 })
    await replaceFile(this.#path, JSON.stringify(Object.fromEntries([ours, ...others].slice(0, MAX_NETWORKS))))
  }

  #read(): Record<string, unknown> {
    try {
      return { ...JSON.parse(String(readIfPresent(this.#path))) }
    } catch {
      return {}
    }
  }
}
