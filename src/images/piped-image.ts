// An image is read out of order, so one that comes through a pipe is saved to a file first.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { createWriteStream } from 'node:fs'
import { text } from 'node:stream/consumers'
import { pipeline } from 'node:stream/promises'
import type { Chunks } from '../archive/byte-reader.js'
import { DEFAULT_LIMITS } from '../archive/limits.js'
import { CidfsError, errnoOf } from '../errors.js'
import { printable } from '../remote/failure.js'
import type { EngineSource } from './reference.js'

const SAVE = { docker: ['save'], podman: ['save', '--quiet', '--format', 'docker-archive'] }

export async function saveStream(
  chunks: Chunks,
  path: string,
  maxSize: number = DEFAULT_LIMITS.maxSize,
): Promise<void> {
  let length = 0
  await pipeline(async function* () {
    for await (const chunk of chunks) {
      length += chunk.length
      if (length > maxSize)
        throw new CidfsError('EFBIG', `it is over ${maxSize} bytes; raise the limit with --max-size`)
      yield chunk
    }
  }, createWriteStream(path))
}

/** Has Docker or podman write an image from its own store. */
export async function saveFromEngine({ engine, name }: EngineSource, path: string, maxSize?: number): Promise<void> {
  const child = spawn(engine, [...SAVE[engine], name], { stdio: ['ignore', 'pipe', 'pipe'] })
  try {
    const [[status], said] = await Promise.all([
      once(child, 'close'),
      text(child.stderr),
      saveStream(child.stdout, path, maxSize),
    ])
    const reason = printable(said.trim().split('\n').at(-1) || `exit status ${status}`)
    if (status !== 0) throw new CidfsError('EIO', `\`${engine} save\` failed: ${reason}`)
  } catch (error) {
    child.kill()
    const isMissing = errnoOf(error) === 'ENOENT' && child.pid === undefined
    throw isMissing ? new CidfsError('ENOENT', `${engine} is not installed, or not on the PATH`) : error
  }
}
