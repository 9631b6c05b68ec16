import type { Ref } from '../ipld/dag-pb.js'
import type { Name } from '../unixfs/name.js'
import type { DirNode } from './directory.js'
import { FileNode } from './file.js'

/** Files that were stored as they were last folded, and so stay unsaved. */
export type Left = Map<FileNode, Ref>

/** The new entries for a directory's changed names, and the names that will still be out of date with them. */
export async function storeChildren(
  { changed, children, tree: { pace } }: DirNode,
  left: Left | undefined,
): Promise<{ changes: Map<Name, Ref | undefined>; unsaved: Name[] }> {
  // Always an await before descending, since trees can be deeper than the call stack.
  await pace()
  const changes = new Map<Name, Ref | undefined>()
  const unsaved: Name[] = []
  for (const name of changed) {
    const child = children.get(name)
    let ref = left?.get(child as FileNode) ?? child?.saved
    if (child && !ref) {
      if (child.storedType === 'directory') ref = await (child as DirNode).store(left)
      else if (left && child instanceof FileNode && child.body.draft) ref = await storeOrLeave(child, left)
      else ref = await child.save()
    }
    if (child && (child.saved === undefined || left?.has(child as FileNode))) unsaved.push(name)
    changes.set(name, ref)
    const pause = pace()
    if (pause) await pause
  }
  return { changes, unsaved }
}

/** One that cannot be folded is left too, so that it stops no other file from being saved. */
async function storeOrLeave(file: FileNode, left: Left): Promise<Ref> {
  const saved = file.body.isBusy ? undefined : await Promise.resolve(file.save()).catch(() => undefined)
  const ref = saved ?? (await file.storeAsFolded())
  if (saved === undefined) left.set(file, ref)
  return ref
}
