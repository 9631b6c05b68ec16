// Kubo's value types. Each message completes the sentence "KEY must be …".
import * as v from 'valibot'
import { parseEndpoint, parseTcpMultiaddr } from './address.js'
import { isPeerId, parseMultiaddr, parseSubnet, peerIdIn } from './peer-address.js'
import { DURATION_FORM, parseDuration, parseSize, SIZE_FORM } from './units.js'

export type Type<T> = v.GenericSchema<unknown, T>

/** A type that is whatever `read` makes of the value. Undefined refuses it. */
function converted<T>(form: string, read: (value: unknown) => T | undefined): Type<T> {
  return v.pipe(
    v.unknown(),
    v.rawTransform(({ dataset, addIssue, NEVER }) => {
      const result = read(dataset.value)
      if (result !== undefined) return result
      addIssue({ message: form })
      return NEVER
    }),
  )
}

export const parsed = <T>(form: string, read: (text: string) => T | undefined): Type<T> =>
  converted(form, (value) => (typeof value === 'string' ? read(value.trim()) : undefined))

export const flag = v.boolean('true, false or null')
export const text = v.string('a string')

export function integer(min: number, max = Number.MAX_SAFE_INTEGER): Type<number> {
  const form = `a whole number ${max === Number.MAX_SAFE_INTEGER ? `of ${min} or more` : `from ${min} to ${max}`}`
  return v.pipe(v.number(form), v.integer(form), v.minValue(min, form), v.maxValue(max, form))
}

export function oneOf<const T extends string | number>(options: readonly T[], note = ''): Type<T> {
  const form = options.map((option) => JSON.stringify(option)).join(' or ') + note
  return converted(form, (value) => {
    const wanted = typeof value === 'string' ? value.trim().toLowerCase() : value
    return options.find((option) => option === wanted)
  })
}

export const duration = parsed(DURATION_FORM, parseDuration)
export const positiveDuration = parsed(`${DURATION_FORM}, above zero`, (value) => parseDuration(value) || undefined)

export const size = converted(SIZE_FORM, (value) =>
  typeof value === 'string' || typeof value === 'number' ? parseSize(String(value)) : undefined,
)

export const sizeWithin = (min: number, max: number): Type<number> =>
  v.pipe(
    size,
    v.check((bytes) => bytes >= min && bytes <= max, `a size from ${min} to ${max} bytes`),
  )

export const routerName: Type<string> = v.pipe(
  v.object({ RouterName: text }, 'an object with a RouterName'),
  v.transform((router) => router.RouterName),
)

export const endpoint = parsed('an http(s) URL or a multiaddr', parseEndpoint)
export const endpointOrAuto = parsed('an http(s) URL, a multiaddr or "auto"', (value) =>
  value === 'auto' ? ('auto' as const) : parseEndpoint(value),
)
/** Null stands for a Unix socket, on which Kubo can listen and we do not. */
export const listenAddress = parsed('a multiaddr such as "/ip4/127.0.0.1/tcp/8080"', (value) =>
  value.startsWith('/unix/') ? null : parseTcpMultiaddr(value),
)

/** One value, or an array of them. */
export const list = <T>(item: Type<T>): Type<T[]> =>
  v.pipe(
    v.unknown(),
    v.transform((value): unknown[] => (Array.isArray(value) ? value : value === '' ? [] : [value])),
    v.array(item),
  )

/** Kubo's files hold addresses of transports that the peer lacks. It passes over those, so they are no fault here. */
export const multiaddr = parsed('a multiaddr such as "/ip4/0.0.0.0/tcp/4011"', parseMultiaddr)
const withPeerId = (value: string): string | undefined => {
  const address = parseMultiaddr(value)
  return address !== undefined && isPeerId(peerIdIn(address) ?? '') ? address : undefined
}
export const peerAddress = parsed('a multiaddr that ends in /p2p/ID', withPeerId)
export const peerAddressOrAuto = parsed('a multiaddr that ends in /p2p/ID, or "auto"', (value) =>
  value === 'auto' ? value : withPeerId(value),
)
export const subnet = parsed('a range such as "/ip4/10.0.0.0/ipcidr/8"', (value) => parseSubnet(value) && value)

/** An entry of Peering.Peers, as the addresses to dial. A bare /p2p/ID is looked up in the DHT. */
export const peering: Type<string[]> = v.pipe(
  v.object(
    { ID: parsed('a peer ID', (value) => (isPeerId(value) ? value : undefined)), Addrs: v.nullish(list(multiaddr)) },
    'an object with an ID and Addrs',
  ),
  v.transform(({ ID, Addrs }) =>
    (Addrs?.length ? Addrs : ['']).map((address) => (peerIdIn(address) === ID ? address : `${address}/p2p/${ID}`)),
  ),
)

export const map = <T>(value: Type<T>, key: v.GenericSchema<string> = text): Type<Record<string, T>> =>
  v.pipe(
    v.unknown(),
    v.check((input) => !Array.isArray(input), 'an object'),
    v.record(key, value, 'an object'),
  )

export const headers = map(
  list(v.pipe(text, v.regex(/^[\t\x20-\x7e\xa0-\xff]*$/, 'a header value on one line'))),
  v.pipe(text, v.regex(/^[\w!#$%&'*+.^`|~-]+$/, 'named like an HTTP header')),
)
