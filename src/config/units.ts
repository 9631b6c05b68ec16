const MS_IN: Readonly<Record<string, number>> = {
  ns: 1e-6,
  us: 1e-3,
  µs: 1e-3,
  μs: 1e-3,
  ms: 1,
  s: 1e3,
  m: 60e3,
  h: 3600e3,
  d: 86400e3,
}
const DURATION_PART = /(\d+(?:\.\d*)?|\.\d+)(ns|us|µs|μs|ms|s|m|h|d)/gy
/** Go's limit: 2^63 nanoseconds. */
const MAX_DURATION_MS = 2 ** 63 / 1e6

export const DURATION_FORM = 'a duration such as "30s" or "1d2h4m40.01s"'
export const SIZE_FORM = 'a size such as "10GB" or "256KiB"'

/** Milliseconds, from Go's notation with days added. Undefined if the text is not a duration. */
export function parseDuration(text: string): number | undefined {
  const trimmed = text.trim()
  if (trimmed === '0') return 0
  let total = 0
  let length = 0
  for (const [part, count, unit] of trimmed.matchAll(DURATION_PART)) {
    total += Number(count) * (MS_IN[unit as string] as number)
    length += part.length
  }
  return length > 0 && length === trimmed.length && total <= MAX_DURATION_MS ? total : undefined
}

const SIZE = /^((?:\d{1,3}(?:,\d{3})+|\d+)(?:\.\d+)?)\s*(?:([kmgtpe])(i?))?b?$/

/** Bytes, from SI or IEC notation. Undefined if the text is not a size. */
export function parseSize(text: string): number | undefined {
  const [, count, prefix, binary] = SIZE.exec(text.trim().toLowerCase()) ?? []
  if (count === undefined) return undefined
  const power = prefix === undefined ? 0 : 'kmgtpe'.indexOf(prefix) + 1
  return Math.floor(Number(count.replaceAll(',', '')) * (binary ? 1024 : 1000) ** power)
}

const UNITS = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB']

export function formatBytes(bytes: number): string {
  const power = Math.min(UNITS.length - 1, Math.floor(Math.log2(Math.max(1, bytes)) / 10))
  return power === 0 ? `${bytes} B` : `${(bytes / 1024 ** power).toFixed(1)} ${UNITS[power]}`
}
