import { statSync } from 'node:fs'
import { posix, resolve } from 'node:path'
import { localFailure } from '../../archive/local/failure.js'
import { CidfsError } from '../../errors.js'
import { nameFromText } from '../../unixfs/name.js'

export interface Volume {
  readonly source: string
  readonly destination: string
  readonly isDirectory: boolean
  readonly isReadOnly: boolean
}

/** `LOCAL:PATH[:ro|rw]`. LOCAL may hold colons of its own, and must exist. */
export function parseVolume(text: string): Volume {
  const [, local, inside = '/', access] = /^(.+):(\/[^:]*)(?::(ro|rw))?$/s.exec(text) ?? []
  const destination = posix.resolve(inside)
  if (local === undefined || destination === '/') {
    throw new CidfsError('EINVAL', `${JSON.stringify(text)} is not a volume; write LOCAL:/PATH or LOCAL:/PATH:ro`)
  }
  try {
    return {
      source: resolve(local),
      destination,
      isDirectory: statSync(local).isDirectory(),
      isReadOnly: access === 'ro',
    }
  } catch (error) {
    throw localFailure('use the volume', nameFromText(local), error)
  }
}
