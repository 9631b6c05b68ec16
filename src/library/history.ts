import { CidfsError } from '../errors.js'
import { formatCid } from '../ipld/cid.js'
import { viewOptions } from '../operations/describe.js'
import { type Change, describeChanges, diffTrees } from '../operations/diff.js'
import { type LogEntry, type LogOptions, logOfPath } from '../operations/log.js'
import { restorePath, undoChange } from '../operations/restore.js'
import { addSnapshot, describeSnapshots, removeSnapshot, type Snapshot } from '../operations/snapshot.js'
import type { Session } from '../session/session.js'
import { holdPath } from './hold.js'

export interface HistoryCalls {
  /** Keeps a tree, by default /mfs, as /snapshots/NAME, and returns its CID. */
  addSnapshot(name: string, path?: string): Promise<string>
  /** Oldest first. `size` adds the bytes that each alone holds, which takes reading the repo. */
  snapshots(options?: { readonly size?: boolean }): Promise<Snapshot[]>
  removeSnapshot(name: string): Promise<void>
  /** The versions in which a path, by default /mfs, changed, newest first. */
  log(path?: string, options?: LogOptions): Promise<LogEntry[]>
  /** Streams what differs between two paths, sorted by path. */
  diff(old: string, fresh: string): AsyncIterable<Change>
  /** Puts a path back, and returns its CID. `from` is a snapshot's name, a time, or an age such as `10m`. */
  restore(path: string, from: string | Date): Promise<string>
  /** Takes back the last change of a path. Returns its CID, or null if that change had added it. */
  undo(path: string): Promise<string | null>
}

export const historyCalls = (session: () => Session): HistoryCalls => ({
  addSnapshot: async (name, path) => formatCid(await addSnapshot(session(), name, path)),
  snapshots: async ({ size = false } = {}) => describeSnapshots(session(), size),
  removeSnapshot: async (name) => removeSnapshot(session(), name),
  log: async (path, options) => logOfPath(session(), path, options),

  async *diff(old, fresh) {
    const view = viewOptions(session())
    const before = await holdPath(session(), old)
    try {
      const after = await holdPath(session(), fresh)
      try {
        yield* describeChanges(view, diffTrees(view, before.node.cid, after.node.cid))
      } finally {
        await after.release()
      }
    } finally {
      await before.release()
    }
  },

  async restore(path, from) {
    const version: unknown = from instanceof Date ? from.toJSON() : from
    if (typeof version !== 'string') throw new CidfsError('EINVAL', `a version is text or a valid Date, not ${from}`)
    return formatCid((await restorePath(session(), path, version)).cid)
  },

  async undo(path) {
    const { cid } = await undoChange(session(), path)
    return cid === undefined ? null : formatCid(cid)
  },
})
