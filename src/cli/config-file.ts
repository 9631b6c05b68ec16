// The config commands open no session, so that they can show and mend a file that would stop one.
import { closeSync, existsSync, realpathSync } from 'node:fs'
import { join } from 'node:path'
import type { Document } from '../config/document.js'
import { configPath, readConfig } from '../config/load.js'
import { CidfsError } from '../errors.js'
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
  const [{ prepareRepo }, { openLocked }] = await Promise.all([
    import('../repo/layout.js'),
    import('../repo/file-lock.js'),
  ])
  const { dir } = await prepareRepo(options.repo ?? defaultRepoDirectory())
  const lock = await openLocked(join(dir, 'config.lock'), 'exclusive')
  try {
    const changed = change(readConfig(dir, {}))
    const path = configPath(dir, {})
    await replaceFile(existsSync(path) ? realpathSync(path) : path, `${jsonLines(changed).join('\n')}\n`)
    return changed
  } finally {
    closeSync(lock)
  }
}
