// Where a directory keeps its table of hard links: among its attributes, or when large in a hidden entry.
import type { Profile } from '../config/settings.js'
import type { Ref } from '../ipld/dag-pb.js'
import { decodeHardLinks, encodeHardLinks, type Posix } from './attrs.js'
import { type Dag, malformedNode } from './dag.js'
import { findEntry, findLink } from './directory.js'
import { readWhole } from './file-reader.js'
import { writeContent } from './file-writer.js'
import { type Name, nameToBytes } from './name.js'
import { loadNode, type StoredDirectory } from './node.js'

const MAX_INLINE_BYTES = 64 * 1024
export const MAX_TABLE_BYTES = 256 * 1024 * 1024
const ENTRY_NAME = '.cidfs-hard-links'

export async function loadHardLinks(dag: Dag, directory: StoredDirectory): Promise<Name[][]> {
  const { hardLinks = '', hardLinksEntry } = directory.attrs.posix ?? {}
  const link = hardLinksEntry === undefined ? undefined : await findLink(dag, directory, hardLinksEntry)
  if (link === undefined) return decodeHardLinks(nameToBytes(hardLinks))
  const file = await loadNode(dag, link.cid)
  if (file.type !== 'file' || file.content.size > MAX_TABLE_BYTES) {
    throw malformedNode(directory.cid, 'its table of hard links is not a file of at most 256 MiB')
  }
  return decodeHardLinks(await readWhole(dag, file.content))
}

/** Adds to `changes` what it takes to replace the table of `base`, and returns the fields that locate the new one. */
export async function putHardLinks(
  dag: Dag,
  profile: Profile,
  base: StoredDirectory | undefined,
  changes: Map<Name, Ref | undefined>,
  groups: readonly Name[][],
): Promise<Pick<Posix, 'hardLinks' | 'hardLinksEntry'>> {
  const oldEntry = base?.attrs.posix?.hardLinksEntry
  if (oldEntry !== undefined && !changes.has(oldEntry)) changes.set(oldEntry, undefined)
  const table = encodeHardLinks(groups)
  if (table.length <= MAX_INLINE_BYTES) return { hardLinks: table || undefined, hardLinksEntry: undefined }

  const isTaken = async (name: Name): Promise<boolean> =>
    (changes.has(name) ? changes.get(name) : base && (await findEntry(dag, base, name))) !== undefined
  let name = ENTRY_NAME
  for (let count = 1; await isTaken(name); count++) name = `${ENTRY_NAME}.${count}`
  changes.set(name, await writeContent(dag, profile, [nameToBytes(table)]))
  return { hardLinks: undefined, hardLinksEntry: name }
}
