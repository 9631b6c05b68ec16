import { PassThrough, pipeline, Readable } from 'node:stream'
import { createGunzip } from 'node:zlib'
import { CidfsError, messageOf } from '../../errors.js'
import { ByteReader, type Chunks } from '../byte-reader.js'
import { BLOCK_BYTES, isHeader } from '../tar/header.js'
import { cutOff, damaged } from './faults.js'

/** Large steps, a few ahead, keep the thread pool inflating while the main thread stores. */
const STEP_BYTES = 1024 * 1024
const STEPS_AHEAD = 4

/** As hex. A zstd stream may start with a skippable frame. */
const MAGIC = { gzip: /^1f8b08/, zstd: /^(28b52ffd|5.2a4d18)/, xz: /^fd377a585a00/, bzip2: /^425a683[1-9]/ }

export type Compression = keyof typeof MAGIC

/** From the first 512 bytes. A name in a plain tar can look like any magic number, so a valid header comes first. */
export function compressionOf(start: Buffer): Compression | undefined {
  const hex = isHeader(start) ? '' : start.toString('hex', 0, 8)
  return (Object.keys(MAGIC) as Compression[]).find((format) => MAGIC[format].test(hex))
}

/** A tar stream, out of gzip, zstd or nothing, as its bytes say. */
export async function* decompress(chunks: Chunks): AsyncGenerator<Uint8Array> {
  const reader = new ByteReader(chunks, 'the stream')
  try {
    const format = compressionOf(await reader.peek(BLOCK_BYTES))
    if (format === undefined) yield* reader.rest()
    else if (format === 'gzip') yield* gunzip(reader.rest())
    else if (format === 'zstd') yield* await unzstd(reader)
    else throw new CidfsError('ENOTSUP', `it is compressed with ${format}; pipe it through \`${format} -dc\` first`)
  } finally {
    // Not awaited: a read ahead may be waiting on a pipe that stays silent.
    reader.close().catch(() => {})
  }
}

async function* gunzip(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  // In object mode the steps are queued as they are, and not joined.
  const queue = new PassThrough({ objectMode: true, highWaterMark: STEPS_AHEAD / 2 })
  const source = Readable.from(chunks, { highWaterMark: 2 })
  try {
    yield* pipeline(source, createGunzip({ chunkSize: STEP_BYTES }), queue, () => {})
  } catch (error) {
    const { code } = error as { code?: string }
    if (code === 'Z_BUF_ERROR') throw cutOff('gzip')
    throw code?.startsWith('Z_') ? damaged('gzip', messageOf(error)) : error
  }
}

async function unzstd(reader: ByteReader): Promise<AsyncIterable<Uint8Array>> {
  const { systemZstd } = await import('./system-zstd.js')
  return systemZstd()?.(reader.rest()) ?? (await import('./portable-zstd.js')).portableZstd(reader)
}
