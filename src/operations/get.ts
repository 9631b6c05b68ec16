import { mkdirSync, realpathSync, statSync } from 'node:fs'
import { dirname } from 'node:path'
import { localFailure } from '../archive/local/failure.js'
import { type WriteOptions, type Written, writeLocalTree } from '../archive/local/write-tree.js'
import { storedEntries } from '../archive/stored-entries.js'
import type { Schema } from '../config/settings.js'
import { CidfsError } from '../errors.js'
import { type Cid, formatCid } from '../ipld/cid.js'
import { withPath } from '../session/locate.js'
import type { Session } from '../session/session.js'
import { isPosixName, type Name, nameFromText, quoteName } from '../unixfs/name.js'
import { isDirectory, loadNode } from '../unixfs/node.js'
import { wholeTreeOptions } from './export-tree.js'

export interface GetOptions extends WriteOptions {
  /** Restore only what this schema shows. By default, all that is stored. */
  readonly attribs?: Schema | undefined
}

/** Writes a tree to the local disk. A directory becomes `local`; so does a file, unless `local` is a directory. */
export function getLocal(
  session: Session,
  path: string,
  local: string,
  options: GetOptions = {},
): Promise<Written & { cid: Cid }> {
  return withPath(session, path, async ({ cid, names }) => {
    const name = isDirectory(await loadNode(session.dag, cid)) ? undefined : (names.at(-1) ?? formatCid(cid))
    const tree = wholeTreeOptions(session, cid, options.attribs ?? 'maximal')
    return { cid, ...(await writeLocalTree(tree, storedEntries(tree, cid), topOf(local, name), options)) }
  })
}

/** The user's own path may lead through symlinks, and its missing parents are made. */
function topOf(local: string, fileName: Name | undefined): Name {
  try {
    if (local === '') throw new CidfsError('ENOENT', 'the path is empty')
    const isHolder = fileName !== undefined && local.endsWith('/')
    const existing = statSync(local, { throwIfNoEntry: false })
    if (existing === undefined) mkdirSync(isHolder ? local : dirname(local), { recursive: true })
    if (!isHolder && !existing?.isDirectory()) return nameFromText(local.replace(/\/+$/, ''))
    const directory = realpathSync.native(local, 'latin1')
    if (fileName === undefined) return directory
    if (!isPosixName(fileName)) throw new CidfsError('EINVAL', `${quoteName(fileName)} cannot be the name of a file`)
    return `${directory}/${fileName}`
  } catch (error) {
    throw localFailure('write to', nameFromText(local), error)
  }
}
