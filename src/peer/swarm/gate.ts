import { BlockList, isIP } from 'node:net'
import type { ConnectionGater, PeerId } from '@libp2p/interface'
import type { Multiaddr } from '@multiformats/multiaddr'
import { LRUCache } from 'lru-cache'
import { parseSubnet } from '../../config/peer-address.js'
import type { PeerSettings } from '../../config/settings.js'

const MAX_BANS = 4096
const LOOPBACK = ['/ip4/127.0.0.0/ipcidr/8', '/ip4/0.0.0.0/ipcidr/8', '/ip6/::/ipcidr/127']
/** Cloud machines keep their credentials there. */
const LINK_LOCAL = ['/ip4/169.254.0.0/ipcidr/16', '/ip6/fe80::/ipcidr/10']

/** Returns a test of whether an address begins with an IP address in one of the ranges. */
export function rangeTest(ranges: readonly string[]): (address: Multiaddr | string) => boolean {
  // Apart, because one list would match every IPv4 address against ::/3.
  const lists = { ipv4: new BlockList(), ipv6: new BlockList() }
  for (const { address, bits, family } of ranges.flatMap((range) => parseSubnet(range) ?? [])) {
    lists[family].addSubnet(address, bits, family)
  }
  return (address) => {
    const host = address.toString().split('/')[2] ?? ''
    // The IPv4 list also matches such addresses when they are mapped into IPv6.
    if (isIP(host) === 6) return lists.ipv6.check(host, 'ipv6') || lists.ipv4.check(host, 'ipv6')
    return isIP(host) === 4 && lists.ipv4.check(host, 'ipv4')
  }
}

const inLoopback = rangeTest(LOOPBACK)
const isLinkLocal = rangeTest(LINK_LOCAL)
export const isLoopback = (address: Multiaddr | string): boolean =>
  inLoopback(address) || /^\/dns[46]?\/([^/]*\.)?localhost\.?\//i.test(address.toString())

/** Which addresses and peers may be dialled and accepted. */
export class Gate {
  /** Strangers name addresses, so loopback is dialled only if the user has pointed there. */
  readonly allowsLoopback: boolean
  readonly #named: readonly string[]
  readonly #isFiltered: (address: Multiaddr) => boolean
  readonly #banned = new LRUCache<string, true>({ max: MAX_BANS })

  constructor({ bootstrap, peering, staticRelays, loopbackOnLan, addressFilters }: PeerSettings) {
    this.#named = [...bootstrap, ...peering, ...staticRelays]
    this.allowsLoopback = loopbackOnLan || this.#named.some(isLoopback)
    this.#isFiltered = rangeTest(addressFilters)
  }

  ban(id: string, ms: number): void {
    this.#banned.set(id, true, { ttl: ms })
  }

  mayDial(address: Multiaddr): boolean {
    if (this.#isFiltered(address)) return false
    if (isLoopback(address)) return this.allowsLoopback
    return !isLinkLocal(address) || this.#named.some((named) => named.startsWith(address.toString()))
  }

  get gater(): ConnectionGater {
    const isBanned = (id: PeerId): boolean => this.#banned.has(id.toString())
    return {
      denyDialPeer: isBanned,
      denyDialMultiaddr: (address) => !this.mayDial(address),
      denyInboundConnection: ({ remoteAddr }) => this.#isFiltered(remoteAddr),
      denyInboundUpgradedConnection: isBanned,
      denyOutboundUpgradedConnection: isBanned,
    }
  }
}
