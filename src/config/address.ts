import { isIPv4, isIPv6 } from 'node:net'
import type { Endpoint } from './settings.js'

const MULTIADDR = /^\/(ip4|ip6|dns|dns4|dns6)\/([^/]+)(?:\/tcp\/(\d{1,5}))?(\/.*)?$/
const HTTP_SUFFIX =
  /^(?:(\/http)|(\/https|(?=\/tls|\/sni)(?:\/tls)?(?:\/sni\/([^/]+))?(?:\/https?)?))?(?:\/http-path\/([^/]+))?(?:\/(?:p2p|ipfs)\/\w+)?\/?$/
const HOST_NAME = /^[\w-]+(\.[\w-]+)*\.?$/

export interface TcpAddress {
  readonly host: string
  readonly port: number
  readonly tls: boolean
  /** What /sni gives. */
  readonly serverName: string | undefined
  /** What /http-path gives, with a slash before it. Empty for none. */
  readonly path: string
}

/** Reads a multiaddr that could carry HTTP, such as /ip4/127.0.0.1/tcp/5001 or /dns/example.org/https. */
export function parseTcpMultiaddr(text: string): TcpAddress | undefined {
  const [, family, host = '', port, rest = ''] = MULTIADDR.exec(text.trim()) ?? []
  const suffix = HTTP_SUFFIX.exec(rest)
  const isHost = family === 'ip4' ? isIPv4(host) : family === 'ip6' ? isIPv6(host) : HOST_NAME.test(host)
  if (!isHost || suffix === null || Number(port) > 65535) return undefined
  const [, http, tls, serverName, path] = suffix
  // Without a port, only the protocol can tell which is meant.
  if ((port ?? http ?? tls) === undefined || !HOST_NAME.test(serverName ?? 'none')) return undefined
  return {
    host,
    serverName,
    port: Number(port ?? (tls ? 443 : 80)),
    tls: tls !== undefined,
    path: path === undefined ? '' : `/${path.replace(/%2f/gi, '/').replace(/^\/+/, '')}`,
  }
}

/** Reads where to listen: HOST:PORT, [IPV6]:PORT, a multiaddr, or a port alone, which is on loopback. */
export function parseListenAddress(text: string): Pick<TcpAddress, 'host' | 'port'> | undefined {
  const [, ipv6, host = '127.0.0.1', port] = /^(?:(?:\[(.+)\]|([^:/]+)):)?(\d+)$/.exec(text.trim()) ?? []
  const found = parseTcpMultiaddr(port === undefined ? text : `/${ipv6 ? 'ip6' : 'dns'}/${ipv6 ?? host}/tcp/${port}`)
  return found === undefined || found.tls ? undefined : { host: found.host, port: found.port }
}

export const socketEndpoint = (socketPath: string): Endpoint => ({ url: 'http://localhost', socketPath })

/** Reads an HTTP URL, a multiaddr or `unix:PATH`. A user and password in a URL become an Authorization header. */
export function parseEndpoint(address: string): Endpoint | undefined {
  const text = address.trim()
  const socket = /^(?:\/unix|unix:(?:\/\/)?)(\/.+)$/.exec(text)?.[1]
  if (socket !== undefined) return socketEndpoint(socket)
  const tcp = parseTcpMultiaddr(text)
  if (tcp === undefined) return parseUrl(text)
  // A server that listens on every address is reached on loopback.
  const host = tcp.host === '0.0.0.0' ? '127.0.0.1' : tcp.host === '::' ? '::1' : tcp.host
  const endpoint = parseUrl(
    `${tcp.tls ? 'https' : 'http'}://${isIPv6(host) ? `[${host}]` : host}:${tcp.port}${tcp.path}`,
  )
  return endpoint && tcp.serverName ? { ...endpoint, serverName: tcp.serverName } : endpoint
}

function parseUrl(text: string): Endpoint | undefined {
  if (!/^https?:\/\//i.test(text) || !URL.canParse(text)) return undefined
  const { origin, pathname, search, username, password } = new URL(text)
  if (search !== '') return undefined
  const url = origin + pathname.replace(/\/+$/, '')
  if (username === '' && password === '') return { url }
  const credentials = `${username}:${password}`.replace(/%([\da-f]{2})/gi, (_, hex: string) =>
    String.fromCharCode(Number.parseInt(hex, 16)),
  )
  return { url, authorization: `Basic ${Buffer.from(credentials, 'latin1').toString('base64')}` }
}

export const describeEndpoint = ({ url, socketPath }: Endpoint): string => socketPath ?? url

export const hideCredentials = (text: string): string => text.replace(/\b(https?:\/\/)[^/\s"]*@/gi, '$1<hidden>@')

/** The header for a secret in Kubo's notation: `TOKEN`, `bearer:TOKEN`, `basic:USER:PASSWORD` or `basic:BASE64`. */
export function authorizationFor(secret: string): string | undefined {
  const [, kind = 'bearer', value] = /^(?:(bearer|basic):|(?=[^:]*$))(\P{Cc}+)$/u.exec(secret.trim()) ?? []
  if (value === undefined) return undefined
  if (kind === 'bearer') return `Bearer ${value}`
  return `Basic ${value.includes(':') ? Buffer.from(value).toString('base64') : value}`
}
