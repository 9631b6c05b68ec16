// The local keys as writable trees.
import { CidfsError, during } from '../errors.js'
import { labelOfRoot, treeRootOf } from '../names/own-records.js'
import { isDirectory, loadNode } from '../unixfs/node.js'
import type { Session } from './session.js'

/** False if `name publish` has pointed the key at a file or at another name. */
export async function isDirectoryKey({ repo, names, dag }: Session, label: string): Promise<boolean> {
  const cid = repo.roots.get(treeRootOf(label))
  if (cid === undefined) return names.own.get(label) === undefined
  try {
    return isDirectory(await loadNode(dag, cid))
  } catch (error) {
    throw during(`cannot read the root of ipns/${label}, which \`cidfs name publish\` can replace`, error)
  }
}

/** The root pointer of the directory that a name stands for. Undefined unless it is a local key's. */
export async function rootOfKey(session: Session, name: string): Promise<string | undefined> {
  const label = await session.names.keys.find(name)
  return label !== undefined && (await isDirectoryKey(session, label)) ? treeRootOf(label) : undefined
}

/** Throws unless a root pointer can be written through. That of a key may spell the key in any way. */
export async function requireWritable(session: Session, root: string): Promise<string> {
  const name = labelOfRoot(root)
  if (name === undefined) return root
  const label = await session.names.keys.find(name)
  if (label === undefined) {
    throw new CidfsError('EROFS', `/ipns/${name} cannot be written: it is none of the keys in \`cidfs key ls\``)
  }
  if (await isDirectoryKey(session, label)) return treeRootOf(label)
  throw new CidfsError('ENOTDIR', `/ipns/${label} points to a file or a name; \`cidfs name publish\` a directory first`)
}
