// The forms of libp2p's multiaddrs. The library that knows them all is loaded only by the peer's own process.
import { isIP } from 'node:net'

const ID = '(?:[1-9A-HJ-NP-Za-km-z]{46,53}|[bk][a-z0-9]{50,70})'
const HOST = '/(?:ip4|ip6|dns|dns4|dns6)/[^/]+'
const TRANSPORT = '/(?:tcp/\\d{1,5}(?:/wss?|/tls(?:/sni/[^/]+)?/ws)?|udp/\\d{1,5}/quic-v1)'
const PEER_ADDRESS = new RegExp(`^(?:${HOST}${TRANSPORT}|/dnsaddr/[^/]+)?(?:/p2p/${ID}/p2p-circuit)?/p2p/${ID}$`)

export const PEER_ADDRESS_FORM = 'a multiaddr that ends in a peer ID, such as /ip4/192.0.2.1/tcp/4001/p2p/12D3Koo…'

/** Any multiaddr, in today's spelling. */
export function parseMultiaddr(text: string): string | undefined {
  return /^(\/[^\s/]+){2,}\/?$/.test(text) ? text.replace(/\/$/, '').replaceAll('/ipfs/', '/p2p/') : undefined
}

/** An address at which this peer can dial another. */
export function parsePeerAddress(text: string): string | undefined {
  const address = parseMultiaddr(text)
  if (address === undefined || !PEER_ADDRESS.test(address)) return undefined
  const [, family, host = '', , port] = address.split('/')
  const isHost = !family?.startsWith('ip') || `ip${isIP(host)}` === family
  return isHost && !(Number(port) > 65535) ? address : undefined
}

/** The ID of the peer that an address leads to. */
export const peerIdIn = (address: string): string | undefined => /\/p2p\/(\w+)$/.exec(address)?.[1]

export const isPeerId = (text: string): boolean => new RegExp(`^${ID}$`).test(text)

export interface Subnet {
  readonly address: string
  readonly bits: number
  readonly family: 'ipv4' | 'ipv6'
}

/** Reads a range such as /ip4/10.0.0.0/ipcidr/8. */
export function parseSubnet(text: string): Subnet | undefined {
  const [, version, address = '', bits] = /^\/ip([46])\/([^/]+)\/ipcidr\/(\d{1,3})$/.exec(text) ?? []
  if (isIP(address) !== Number(version) || Number(bits) > (version === '4' ? 32 : 128)) return undefined
  return { address, bits: Number(bits), family: version === '4' ? 'ipv4' : 'ipv6' }
}
