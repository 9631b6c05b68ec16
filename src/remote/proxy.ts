// Which proxy the environment names for a URL, read as Go reads it, so that one setting serves Kubo, Docker and cidfs.
// undici's EnvHttpProxyAgent differs: it proxies loopback, knows no subnets, and sends HTTPS to HTTP_PROXY.
import { BlockList, isIP } from 'node:net'
import { unescape as percentDecode } from 'node:querystring'
import { CidfsError } from '../errors.js'
import { hostOf, isLoopbackHost } from './public-address.js'

/** Other spellings of this machine, which to a proxy would mean the proxy's own. */
const THIS_MACHINE = /^(0\.0\.0\.0|::|::ffff:7f[\da-f]{2}:[\da-f]+)$/

export interface HttpProxy {
  readonly origin: string
  /** The value of Proxy-Authorization. */
  readonly authorization: string | undefined
}

export function proxyFor(url: URL, env: NodeJS.ProcessEnv): HttpProxy | undefined {
  const variable = (lower: string): string => (env[lower] || env[lower.toUpperCase()] || '').trim()
  const name = url.protocol === 'https:' ? 'https_proxy' : 'http_proxy'
  const value = variable(name)
  const host = hostOf(url)
  if (value === '' || isLoopbackHost(host) || THIS_MACHINE.test(host)) return undefined
  const port = url.port || (url.protocol === 'https:' ? '443' : '80')
  const exceptions = variable('no_proxy')
    .toLowerCase()
    .split(/[\s,]+/)
  return exceptions.some((entry) => covers(entry, host, port)) ? undefined : parseProxy(name, value)
}

function parseProxy(name: string, value: string): HttpProxy {
  const text = value.includes('://') ? value : `http://${value}`
  // The value is not quoted, since it may hold a password.
  if (!URL.canParse(text) || !/^https?:/i.test(text)) {
    throw new CidfsError('EINVAL', `${name.toUpperCase()} is not the http:// or https:// URL of a proxy`)
  }
  const { origin, username, password } = new URL(text)
  const login = Buffer.from(percentDecode(`${username}:${password}`)).toString('base64')
  return { origin, authorization: username || password ? `Basic ${login}` : undefined }
}

/** An entry is `*`, a subnet, an address, or a domain with all below it. The last two may name a port. */
function covers(entry: string, host: string, port: string): boolean {
  if (entry === '*') return true
  const [, withoutPort = entry, onlyPort = port] = /^(\[.*\]|[^:]*):(\d+)$/.exec(entry) ?? []
  const [name = '', bits] = withoutPort.replace(/[[\]]/g, '').split('/')
  if (name === '' || onlyPort !== port) return false
  const family = isIP(host)
  if (family === 0) return `.${host.replace(/\.$/, '')}`.endsWith(`.${name.replace(/^\*?\.|\.$/g, '')}`)
  const [type, width] = family === 4 ? (['ipv4', 32] as const) : (['ipv6', 128] as const)
  if (isIP(name) !== family || !/^\d+$/.test(bits ?? '0') || Number(bits) > width) return false
  const subnet = new BlockList()
  subnet.addSubnet(name, Number(bits ?? width), type)
  return subnet.check(host, type)
}
