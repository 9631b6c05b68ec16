// Names are bytes, and a URL's percent escapes stand for bytes, so nothing here decodes text.
import type { Name } from '../unixfs/name.js'
import { HttpError } from './http-error.js'

export const percentEscape = (byte: string): string =>
  `%${byte.charCodeAt(0).toString(16).toUpperCase().padStart(2, '0')}`

/** Safe in a URL's path, in a header and in an HTML attribute. */
export const encodeName = (name: Name): string => name.replace(/[^\w.~+=:@$,-]/g, percentEscape)

/** Safe as a value in a query, and as an extended parameter of a header. */
export const encodeValue = (name: Name): string => name.replace(/[^\w.~-]/g, percentEscape)

export const encodePath = (names: readonly Name[]): string => names.map((name) => `/${encodeName(name)}`).join('')

const decodeName = (segment: string): Name =>
  segment.replace(/%([\da-f]{2})?/gi, (_, hex: string | undefined) => {
    if (hex === undefined) throw new HttpError(400, 'the path has a % that starts no escape; write it as %25')
    return String.fromCharCode(Number.parseInt(hex, 16))
  })

/** The names in a URL's path. A `..` may not climb above the first `floor` of them. */
export function decodePath(path: string, floor = 0): Name[] {
  const names: Name[] = []
  for (const name of path.split('/').map(decodeName)) {
    if (name === '..' && names.length <= floor) throw new HttpError(400, 'the path climbs out of its root')
    if (name === '..') names.pop()
    else if (name !== '' && name !== '.') names.push(name)
  }
  return names
}
