import { type LookupAddress, lookup } from 'node:dns'
import { BlockList, isIP, type LookupFunction } from 'node:net'
import { RemoteFailure } from './failure.js'

const NOT_PUBLIC_V4 = [
  '0.0.0.0/8',
  '10.0.0.0/8',
  '100.64.0.0/10',
  '127.0.0.0/8',
  '169.254.0.0/16',
  '172.16.0.0/12',
  '192.0.0.0/24',
  '192.168.0.0/16',
  '198.18.0.0/15',
  '224.0.0.0/3',
]
/** All but global unicast, and within it the tunnels (Teredo, 6to4) that embed an IPv4 address. */
const NOT_PUBLIC_V6 = ['::/3', '4000::/2', '8000::/1', '2001::/32', '2002::/16']

function blockList(subnets: string[], family: 'ipv4' | 'ipv6'): BlockList {
  const list = new BlockList()
  for (const [address = '', bits] of subnets.map((subnet) => subnet.split('/'))) {
    list.addSubnet(address, Number(bits), family)
  }
  return list
}
// Apart, because one list would match every IPv4 address against ::/3.
const v4 = blockList(NOT_PUBLIC_V4, 'ipv4')
const v6 = blockList(NOT_PUBLIC_V6, 'ipv6')

export const hostOf = (url: URL): string => url.hostname.replace(/^\[|\]$/g, '')

export const isLoopbackHost = (host: string): boolean =>
  /(^|\.)localhost\.?$/.test(host) || host === '::1' || (isIP(host) === 4 && host.startsWith('127.'))

/** False for an address, or a name, that cannot be on the public internet. A name must be checked again once resolved. */
export function mayBePublic(host: string): boolean {
  const family = isIP(host)
  if (family === 0) return /\../.test(host) && !/\.(localhost|local|internal|home\.arpa)\.?$/.test(host)
  return family === 4 ? !v4.check(host, 'ipv4') : !v6.check(host, 'ipv6')
}

export const notPublic = (host: string): RemoteFailure => new RemoteFailure('broken', `${host} is not a public address`)

/** Checks the very addresses that the socket will use, so a name cannot change its answer in between. */
export const lookupPublic: LookupFunction = (host, options, done) =>
  lookup(host, options, (error, found, family) => {
    const addresses = error ? [] : typeof found === 'string' ? [found] : found.map(({ address }) => address)
    done(addresses.every(mayBePublic) ? error : notPublic(host), found, family)
  })

/** A checked address of a host, as a URL spells it. A name that does not resolve here cannot be checked, and fails. */
export const publicAddressOf = (host: string): Promise<string> =>
  new Promise((resolve, reject) =>
    lookupPublic(host, { all: true }, (error, found) => {
      if (error instanceof RemoteFailure) return reject(error)
      if (error) return reject(new RemoteFailure('broken', `${host} does not resolve here, so it may not be public`))
      // Every proxy speaks IPv4.
      const [{ address, family }] = (found as LookupAddress[]).toSorted((a, b) => a.family - b.family) as [
        LookupAddress,
      ]
      resolve(family === 6 ? `[${address}]` : address)
    }),
  )

/** Not every system resolves the subdomains of localhost, to which a local Kubo redirects. */
export const lookupAny: LookupFunction = (host, options, done) =>
  lookup(isLoopbackHost(host) ? 'localhost' : host, options, done)
