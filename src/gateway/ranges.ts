/** More ranges than this in one request get the whole content, as RFC 9110 allows. */
const MAX_RANGES = 64

/** From `start` up to, and not including, `end`. */
export interface Range {
  readonly start: number
  readonly end: number
}

/** The ranges of a `Range` header that lie within the content, or undefined if the header is to be ignored. */
export function parseRanges(header: string | undefined, size: number): Range[] | undefined {
  const specs = /^bytes=(.+)$/i.exec(header ?? '')?.[1]?.split(',')
  if (specs === undefined || specs.length > MAX_RANGES || size === 0) return undefined
  const ranges: Range[] = []
  for (const spec of specs) {
    const [, first, last] = /^(\d+)?-(\d+)?$/.exec(spec.trim()) ?? []
    if ((first ?? last) === undefined || Number(last) < Number(first)) return undefined
    const start = first === undefined ? Math.max(0, size - Number(last)) : Number(first)
    const end = first === undefined || last === undefined ? size : Math.min(size, Number(last) + 1)
    if (start < end) ranges.push({ start, end })
  }
  // Overlapping ranges must not multiply the reply.
  return ranges.reduce((sum, { start, end }) => sum + end - start, 0) > size ? undefined : ranges
}
