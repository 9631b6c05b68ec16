// A tree's history is a text file, oldest first. A record is a newline, then a time, a CID in hex and a checksum.
// Anything else in the file counts for nothing, so a record is dropped by writing spaces over it.
import { hash } from 'node:crypto'
import type { Cid } from '../ipld/cid.js'

export interface HistoryRecord {
  readonly time: number
  readonly cid: Cid
  /** Where its bytes are in what was decoded. */
  readonly start: number
  readonly end: number
}

/** More than the longest record. */
export const MAX_RECORD_BYTES = 512

const RECORD = /\n((\d{1,16}) ([0-9a-f]{8,400})) ([0-9a-f]{12})/g

const checksumOf = (body: string): string => hash('sha256', body).slice(0, 12)

export function encodeRecord(time: number, cid: Cid): Buffer {
  const body = `${time} ${Buffer.from(cid, 'latin1').toString('hex')}`
  return Buffer.from(`\n${body} ${checksumOf(body)}`)
}

/** The sound records, in the order in which they were written. */
export function decodeRecords(bytes: Buffer): HistoryRecord[] {
  const records: HistoryRecord[] = []
  for (const { 0: whole, 1: body = '', 2: time, 3: hex = '', 4: sum, index } of bytes
    .toString('latin1')
    .matchAll(RECORD)) {
    if (sum !== checksumOf(body)) continue
    const cid = Buffer.from(hex, 'hex').toString('latin1') as Cid
    records.push({ time: Number(time), cid, start: index, end: index + whole.length })
  }
  return records
}
