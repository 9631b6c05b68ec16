// Local files as streams of bytes.
import { randomBytes } from 'node:crypto'
import { createReadStream, createWriteStream } from 'node:fs'
import { chmod, realpath, rename, rm, stat } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { pipeline } from 'node:stream/promises'
import { CidfsError, during, messageOf } from '../../errors.js'
import { nameFromText } from '../../unixfs/name.js'
import type { Chunks } from '../byte-reader.js'
import type { Progress } from '../entry.js'
import { localFailure } from './failure.js'

const STEP_BYTES = 1024 * 1024

/** A file's path, or its bytes. */
export type Input = string | Chunks

/** A file, or `length` bytes of it, read a step ahead. */
export async function* readFileChunks(
  path: string,
  part?: { start: number; length: number },
  step = STEP_BYTES,
): AsyncGenerator<Buffer> {
  if (part?.length === 0) return
  try {
    const range = part && { start: part.start, end: part.start + part.length - 1 }
    yield* createReadStream(path, { highWaterMark: step, ...range })
  } catch (error) {
    throw localFailure('read', nameFromText(path), error)
  }
}

export async function* readInput(input: Input, progress?: Progress): AsyncGenerator<Uint8Array> {
  for await (const chunk of typeof input === 'string' ? readFileChunks(input) : input) {
    progress?.(chunk.length)
    yield chunk
  }
}

/** Names the input that could not be imported, unless the error does already. */
export function failureIn(input: Input, error: unknown): unknown {
  const name = typeof input === 'string' ? JSON.stringify(input) : 'the input'
  return messageOf(error).startsWith(`cannot read ${name}`) ? error : during(`cannot import ${name}`, error)
}

/** Joins small pieces, so that each write is worth its call. */
export async function* batched(pieces: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let batch: Buffer[] = []
  let length = 0
  for await (const piece of pieces) {
    const isLarge = piece.length >= STEP_BYTES / 4
    if (length > 0 && (isLarge || length >= STEP_BYTES / 4)) {
      yield Buffer.concat(batch, length)
      batch = []
      length = 0
    }
    if (isLarge) yield piece
    else {
      batch.push(piece)
      length += piece.length
    }
  }
  if (length > 0) yield Buffer.concat(batch, length)
}

export const temporaryName = (): string => `.cidfs-${randomBytes(8).toString('hex')}`

/** A failure leaves what was at the path. A pipe or a device there is written to as it is. */
export async function writeWholeFile(path: string, chunks: AsyncIterable<Uint8Array>): Promise<void> {
  let temporary: string | undefined
  try {
    const existing = await stat(path).catch(() => undefined)
    if (existing?.isFile() === false) return await pipeline(chunks, createWriteStream(path))
    const final = existing ? await realpath(path) : path
    temporary = join(dirname(final), temporaryName())
    const mode = existing && existing.mode & 0o777
    await pipeline(chunks, createWriteStream(temporary, { flags: 'wx', flush: true, mode, highWaterMark: STEP_BYTES }))
    if (mode !== undefined) await chmod(temporary, mode)
    await rename(temporary, final)
  } catch (error) {
    if (temporary !== undefined) await rm(temporary, { force: true }).catch(() => {})
    throw error instanceof CidfsError ? error : localFailure('write', nameFromText(path), error)
  }
}
