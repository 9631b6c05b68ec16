// PAX extended headers. Keys and values are bytes, one character each.
import { clampSeconds, type Time } from '../../unixfs/attrs.js'
import type { Name } from '../../unixfs/name.js'
import type { Field } from '../entry.js'
import { malformedTar } from './header.js'

export type PaxRecord = readonly [key: string, value: string]

const NANOSECONDS = 1e9
const GNU_XATTR = 'SCHILY.xattr.'
const BSD_XATTR = 'LIBARCHIVE.xattr.'
const SELINUX = { key: 'RHT.security.selinux', xattr: 'security.selinux' }

/** Each record is its own length in decimal, a space, `key=value` and a newline. */
export function parseRecords(text: string): PaxRecord[] {
  const records: PaxRecord[] = []
  const head = /[ \t]*(\d+)[ \t]+([^=]*)=/y
  for (let at = 0; at < text.length && text[at] !== '\0'; ) {
    head.lastIndex = at
    const [, length, key] = head.exec(text) ?? []
    at += Number(length)
    if (key === undefined || at <= head.lastIndex || text[at - 1] !== '\n') {
      throw malformedTar('an extended header is malformed')
    }
    records.push([key, text.slice(head.lastIndex, at - 1)])
  }
  return records
}

export function formatRecord([key, value]: PaxRecord): string {
  const rest = ` ${key}=${value}\n`
  const length = rest.length + String(rest.length + String(rest.length).length).length
  return length + rest
}

export function parseCount(text: string): number {
  if (!/^0*\d{1,16}$/.test(text)) throw malformedTar('a number in an extended header is malformed')
  return Number(text)
}

/** As in GNU tar, whatever follows the number is ignored, and a time between two nanoseconds is the earlier. */
export function parseTime(text: string): Time {
  const [, sign, whole, fraction = ''] = /^(-?)(\d+)(?:\.(\d*))?/.exec(text) ?? []
  if (whole === undefined) throw malformedTar('a time in an extended header is malformed')
  const secs = Number(whole)
  let nsecs = Number(fraction.slice(0, 9).padEnd(9, '0'))
  if (!sign) return { secs: clampSeconds(secs), nsecs }
  if (/[1-9]/.test(fraction.slice(9))) nsecs++
  return nsecs === 0
    ? { secs: clampSeconds(0 - secs), nsecs }
    : { secs: clampSeconds(-secs - 1), nsecs: NANOSECONDS - nsecs }
}

export function formatTime({ secs, nsecs }: Time): string {
  if (nsecs === 0) return String(secs)
  const [whole, fraction] = secs < 0 ? [`-${-secs - 1}`, NANOSECONDS - nsecs] : [secs, nsecs]
  return `${whole}.${String(fraction).padStart(9, '0').replace(/0+$/, '')}`
}

const unescaped = (text: string, escapes: RegExp): string =>
  text.replace(escapes, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)))

/** libarchive writes each attribute in both forms, and escapes more of the name than GNU tar does. */
export function xattrsIn(records: readonly PaxRecord[]): Map<Name, string> {
  const xattrs = new Map<Name, string>()
  const isBsd = records.some(([key]) => key.startsWith(BSD_XATTR))
  for (const [key, value] of records) {
    if (key.startsWith(BSD_XATTR)) {
      xattrs.set(
        unescaped(key.slice(BSD_XATTR.length), /%([0-9a-f]{2})/gi),
        Buffer.from(value, 'base64').toString('latin1'),
      )
    } else if (key.startsWith(GNU_XATTR) && !isBsd)
      xattrs.set(unescaped(key.slice(GNU_XATTR.length), /%(25|3D)/g), value)
    else if (key === SELINUX.key && !xattrs.has(SELINUX.xattr)) xattrs.set(SELINUX.xattr, `${value}\0`)
  }
  return xattrs
}

export const xattrRecord = ([name, value]: readonly [Name, string]): PaxRecord => [
  GNU_XATTR + name.replace(/%(?=25|3D)|=/g, encodeURIComponent),
  value,
]

/** What tar has no field for. It goes in a `comment` record, which every other reader must ignore. */
export interface Remark {
  readonly absent: readonly Field[]
  readonly isSocket: boolean
}

const REMARK = 'cidfs:'
const FIELDS: readonly Field[] = ['mode', 'mtime', 'owner']

export function formatRemark({ absent, isSocket }: Remark): string | undefined {
  const words = [...absent.map((field) => `no-${field}`), ...(isSocket ? ['socket'] : [])]
  return words.length > 0 ? [REMARK, ...words].join(' ') : undefined
}

export function parseRemark(comment: string | undefined): Remark | undefined {
  if (!comment?.startsWith(`${REMARK} `)) return undefined
  const words = comment.split(' ')
  return { absent: FIELDS.filter((field) => words.includes(`no-${field}`)), isSocket: words.includes('socket') }
}
