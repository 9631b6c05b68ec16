// The config commands open no session, so that they can show and mend a file that would stop one.
import { closeSync, existsSync, realpathSync } from 'node:fs'
import { join } from 'node:path'
import type { Document } from '../config/document.js'
import { configPath, readConfig } from '../config/load.js'
import { CidfsError, during } from '../errors.js'
import { systemDisk } from '../repo/disk.js'
import { replaceFile } from '../repo/durable-file.js'
import { defaultRepoDirectory } from '../repo/paths.js'
import type { SessionOptions } from '../session/session.js'

export const configOf = (options: SessionOptions): Document =>
  readConfig(options.repo ?? defaultRepoDirectory(), options)

export const jsonLines = (value: unknown): string[] => JSON.stringify(value, null, 2).split('\n')

/** Rewrites the repo's own file, and returns what it now holds. */
export async function changeConfig(
  options: SessionOptions,
  change: (document: Document) => Document,
): Promise<Document> {
  if (options.config !== undefined) {
    throw new CidfsError('EROFS', "a file given with --config is never written; leave it out to change the repo's own")
  }
  const [{ prepareRepo }, { openLocked }, { Space }] = await Promise.all([
    import('../repo/layout.js'),
    import('../repo/file-lock.js'),
    import('../repo/space.js'),
  ])
  const paths = await prepareRepo(options.repo ?? defaultRepoDirectory())
  const { dir } = paths
  const lock = await openLocked(join(dir, 'config.lock'), 'exclusive')
  try {
    const changed = change(readConfig(dir, {}))
    const path = configPath(dir, {})
    const text = `${jsonLines(changed).join('\n')}\n`
    // A setting can be what keeps the disk full.
    await new Space(systemDisk, paths)
      .spending(text.length, 'lease', () => replaceFile(existsSync(path) ? realpathSync(path) : path, text))
      .catch((error) => Promise.reject(during(`cannot write ${path}`, error)))
    return changed
  } finally {
    closeSync(lock)
  }
}
