import { pipeline, Readable } from 'node:stream'
import { createGunzip } from 'node:zlib'
import { CidfsError, messageOf } from '../../errors.js'
import { ByteReader, type Chunks } from '../byte-reader.js'
import { readAhead } from '../read-ahead.js'
import { BLOCK_BYTES, isHeader } from '../tar/header.js'
import { cutOff, damaged } from './faults.js'

/** Large steps, a few ahead, keep the thread pool decoding while the main thread stores. */
const STEP_BYTES = 1024 * 1024
const AHEAD_BYTES = 8 * STEP_BYTES

/** As hex. A zstd stream may start with a skippable frame. */
const MAGIC = { gzip: /^1f8b08/, zstd: /^(28b52ffd|5.2a4d18)/, xz: /^fd377a585a00/, bzip2: /^425a683[1-9]/ }

const piped = (format: string, command = `${format} -dc`): string =>
  `it is compressed with ${format}; pipe it through \`${command}\` first`
const packed = (kind: string): string => `it is ${kind}, not a tar archive; unpack it, and use \`cidfs add\``

/** What people take for a tar archive, and what to tell them. */
const OTHERS: readonly (readonly [magic: RegExp, advice: string])[] = [
  [/^(04224d18|02214c18)/, piped('lz4')],
  [/^4c5a4950/, piped('lzip')],
  [/^894c5a4f/, piped('lzop')],
  [/^5d0000/, piped('lzma', 'xz -dc')],
  [/^1f9d/, piped('compress', 'gzip -dc')],
  [/^504b(0304|0506|0708)/, packed('a zip archive')],
  [/^377abcaf271c/, packed('a 7z archive')],
  [/^526172211a07/, packed('a rar archive')],
  [/^(30373037303[127]|c771)/, packed('a cpio archive')],
  [/^edabeedb/, packed('an RPM package')],
  [/^68737173/, packed('a SquashFS image')],
  [/^213c617263683e0a/, 'it is an ar archive; for a Debian package, pipe it from `dpkg-deb --fsys-tarfile`'],
  [/^(0aa16776657273696f6e|(..){1,2}a265726f6f7473)/, 'it is a CAR file; use `cidfs car import`'],
]

export type Compression = keyof typeof MAGIC

/**
 * From the first 512 bytes. Throws for a format that is known and cannot be read. A name in a plain tar can look like
 * any magic number, so a valid header comes first.
 */
export function compressionOf(start: Buffer): Compression | undefined {
  const hex = isHeader(start) ? '' : start.toString('hex', 0, 12)
  const other = OTHERS.find(([magic]) => magic.test(hex))
  if (other !== undefined) throw new CidfsError('ENOTSUP', other[1])
  return (Object.keys(MAGIC) as Compression[]).find((format) => MAGIC[format].test(hex))
}

/** A tar stream, out of gzip, zstd, xz, bzip2 or nothing, as its bytes say. */
export async function* decompress(chunks: Chunks): AsyncGenerator<Uint8Array> {
  const reader = new ByteReader(chunks, 'the stream')
  try {
    const format = compressionOf(await reader.peek(BLOCK_BYTES))
    yield* format === undefined ? reader.rest() : readAhead(await decode(format, reader), AHEAD_BYTES)
  } finally {
    // Not awaited: a read ahead may be waiting on a pipe that stays silent.
    reader.close().catch(() => {})
  }
}

async function decode(format: Compression, reader: ByteReader): Promise<AsyncIterable<Uint8Array>> {
  if (format === 'gzip') return gunzip(reader.rest())
  if (format !== 'zstd') return (await import('./system-library.js')).decodeWithLibrary(format, reader)
  const { systemZstd } = await import('./system-zstd.js')
  return systemZstd()?.(reader.rest()) ?? (await import('./portable-zstd.js')).portableZstd(reader)
}

async function* gunzip(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  const source = Readable.from(chunks, { highWaterMark: 2 })
  try {
    yield* pipeline(source, createGunzip({ chunkSize: STEP_BYTES }), () => {})
  } catch (error) {
    const { code } = error as { code?: string }
    if (code === 'Z_BUF_ERROR') throw cutOff('gzip')
    throw code?.startsWith('Z_') ? damaged('gzip', messageOf(error)) : error
  }
}
