import { isUtf8 } from 'node:buffer'
import { type Name, nameFromText, nameToBytes } from './name.js'

const ESCAPES: Readonly<Record<string, string>> = { '\t': '\\t', '\n': '\\n', '\r': '\\r', '"': '\\"', '\\': '\\\\' }
/** Controls, line separators, and the marks that make a terminal reorder text. */
const ODD = /["\\\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu
const NOT_PLAIN_ASCII = /["\\]|[^ -~]/g

const octal = (bytes: Name): string =>
  bytes.replace(/./gs, (byte) => `\\${byte.charCodeAt(0).toString(8).padStart(3, '0')}`)

/** A name for a line of output: as it is if it is plain, and otherwise in double quotes with C's escapes, as in git. */
export function quoteIfOdd(name: Name): string {
  const bytes = nameToBytes(name)
  if (!isUtf8(bytes)) return `"${name.replace(NOT_PLAIN_ASCII, (byte) => ESCAPES[byte] ?? octal(byte))}"`
  const text = bytes.toString()
  const escaped = text.replace(ODD, (odd) => ESCAPES[odd] ?? octal(nameFromText(odd)))
  return escaped === text ? text : `"${escaped}"`
}
