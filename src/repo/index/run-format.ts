// A run is one file of the index: sorted entries in pages that each end with a checksum, and then a footer.
import { crc32 } from 'node:zlib'
import { CidfsError } from '../../errors.js'

/** Where a block's bytes are. */
export interface Location {
  readonly pack: number
  readonly offset: number
  readonly length: number
}

export interface Indexed extends Location {
  readonly multihash: string
}

/** What a run says of the packs, besides its entries. */
export interface PackFacts {
  /** Ranges whose blocks have been indexed. They are durable. */
  readonly covered: readonly (readonly [pack: number, from: number, to: number])[]
  /** Packs that were cut short, or with length 0 removed. Entries past the cut are void, in every run. */
  readonly cuts: readonly (readonly [pack: number, length: number])[]
}

export const Entry = { key: 0, pack: 18, offset: 24, length: 28, bytes: 32 } as const
/** The end of the digest stands for the multihash. */
export const KEY_BYTES = 18
const NUMBER_BYTES = 6
const SUM_BYTES = 4
export const PAGE_ENTRIES = 64
export const PAGE_BYTES = PAGE_ENTRIES * Entry.bytes + SUM_BYTES
/** The footer's length and checksum. */
export const TRAILER_BYTES = 8

/** What the list of packs in a footer takes, as a rule. */
const FACTS_BYTES = 8192

export const bytesOfRun = (count: number): number =>
  Math.ceil(count / PAGE_ENTRIES) * (PAGE_BYTES + NUMBER_BYTES) + FACTS_BYTES

export const keyOf = (multihash: string): string => multihash.slice(-KEY_BYTES).padStart(KEY_BYTES, '\0')

/** The start of a key as a number, which nearly always decides a comparison. */
export const prefixAt = (bytes: Buffer, at: number): number => bytes.readUIntBE(at, NUMBER_BYTES)

export function prefixOf(key: string): number {
  let prefix = 0
  for (let at = 0; at < NUMBER_BYTES; at++) prefix = prefix * 256 + key.charCodeAt(at)
  return prefix
}

export const locationAt = (page: Buffer, at: number): Location => ({
  pack: page.readUIntBE(at + Entry.pack, NUMBER_BYTES),
  offset: page.readUInt32BE(at + Entry.offset),
  length: page.readUInt32BE(at + Entry.length),
})

const damagedRun = (): CidfsError => new CidfsError('EBADMSG', 'a file of the index is damaged')

/** The entries of a page that was read whole. The checksum starts from its number, so it cannot pass for another. */
export function checkPage(page: Buffer, number: number, count: number): Buffer {
  const entries = page.subarray(0, count * Entry.bytes)
  if (page.length < entries.length + SUM_BYTES || page.readUInt32BE(entries.length) !== crc32(entries, number + 1)) {
    throw damagedRun()
  }
  return entries
}

export interface Footer extends PackFacts {
  readonly count: number
  /** The first prefix of each page. */
  readonly fences: Float64Array
}

export function footerLength(trailer: Buffer, fileSize: number): number {
  const length = trailer.length === TRAILER_BYTES ? trailer.readUInt32BE(0) : 0
  if (length === 0 || length > fileSize - TRAILER_BYTES) throw damagedRun()
  return length
}

export function decodeFooter(footer: Buffer, trailer: Buffer): Footer {
  if (trailer.readUInt32BE(SUM_BYTES) !== crc32(footer)) throw damagedRun()
  const end = footer.indexOf('\n')
  const facts = JSON.parse(footer.toString('latin1', 0, end)) as PackFacts & { count: number }
  const fences = new Float64Array(Math.ceil(facts.count / PAGE_ENTRIES))
  for (let page = 0; page < fences.length; page++) fences[page] = prefixAt(footer, end + 1 + page * NUMBER_BYTES)
  return { ...facts, fences }
}

/** Takes entries in the order of their bytes, and gives the run in parts. */
export class RunEncoder {
  #parts: Buffer[] = []
  #page = Buffer.allocUnsafe(PAGE_BYTES)
  readonly #fences: number[] = []
  #count = 0

  get pagesReady(): number {
    return this.#parts.length
  }

  add(source: Buffer, at: number): void {
    const slot = this.#count++ % PAGE_ENTRIES
    if (slot === 0) this.#fences.push(prefixAt(source, at))
    const page = this.#page
    for (let byte = 0, to = slot * Entry.bytes; byte < Entry.bytes; byte++)
      page[to + byte] = source[at + byte] as number
    if (slot === PAGE_ENTRIES - 1) this.#endPage(PAGE_ENTRIES)
  }

  take(): Buffer[] {
    return this.#parts.splice(0)
  }

  finish(facts: PackFacts): Buffer[] {
    if (this.#count % PAGE_ENTRIES > 0) this.#endPage(this.#count % PAGE_ENTRIES)
    const head = `${JSON.stringify({ count: this.#count, covered: facts.covered, cuts: facts.cuts })}\n`
    const footer = Buffer.allocUnsafe(head.length + this.#fences.length * NUMBER_BYTES)
    let at = footer.write(head, 'latin1')
    for (const fence of this.#fences) at = footer.writeUIntBE(fence, at, NUMBER_BYTES)
    const trailer = Buffer.allocUnsafe(TRAILER_BYTES)
    trailer.writeUInt32BE(crc32(footer), trailer.writeUInt32BE(footer.length))
    return [...this.take(), footer, trailer]
  }

  #endPage(count: number): void {
    const entries = this.#page.subarray(0, count * Entry.bytes)
    this.#parts.push(
      this.#page.subarray(0, this.#page.writeUInt32BE(crc32(entries, this.#fences.length), entries.length)),
    )
    this.#page = Buffer.allocUnsafe(PAGE_BYTES)
  }
}

export function compareEntries(a: Buffer, atA: number, b: Buffer, atB: number): number {
  for (let byte = 0; byte < Entry.bytes; byte++) {
    const order = (a[atA + byte] as number) - (b[atB + byte] as number)
    if (order !== 0) return order
  }
  return 0
}

export async function encodeRun(
  entries: readonly Indexed[],
  facts: PackFacts,
  pace: () => Promise<void> | undefined,
): Promise<Buffer> {
  const table = Buffer.allocUnsafe(entries.length * Entry.bytes)
  /** By first byte, so that no one sort takes long. */
  const groups = Array.from({ length: 256 }, (): number[] => [])
  let at = 0
  for (const { multihash, pack, offset, length } of entries) {
    table.write(keyOf(multihash), at, 'latin1')
    table.writeUIntBE(pack, at + Entry.pack, NUMBER_BYTES)
    table.writeUInt32BE(offset, at + Entry.offset)
    table.writeUInt32BE(length, at + Entry.length)
    groups[table[at] as number]?.push(at)
    at += Entry.bytes
    if (at % (1024 * Entry.bytes) === 0) await pace()
  }
  const encoder = new RunEncoder()
  for (const group of groups) {
    if (group.length === 0) continue
    for (const start of group.sort((a, b) => compareEntries(table, a, table, b))) encoder.add(table, start)
    const pause = pace()
    if (pause) await pause
  }
  return Buffer.concat(encoder.finish(facts))
}
