import { randomBytes } from 'node:crypto'
import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { errnoOf } from '../errors.js'
import type { RepoPaths } from '../repo/paths.js'

export const ownerSocket = (paths: RepoPaths): string => join(paths.mounts, 'owner.sock')

/** That of a read-only mount, of which there may be many. */
export const readerSocket = (paths: RepoPaths): string => join(paths.mounts, `${randomBytes(4).toString('hex')}.sock`)

/** A process that was killed leaves its socket behind. */
export function listSockets(paths: RepoPaths): string[] {
  try {
    return readdirSync(paths.mounts).map((name) => join(paths.mounts, name))
  } catch (error) {
    if (errnoOf(error) === 'ENOENT') return []
    throw error
  }
}
