// What a running mount is doing. Counts are totals since it began, so a rate is the difference between two samples.
import { join } from 'node:path'
import type { RequestStats } from '../fuse/meter.js'
import type { Remotes } from '../remote/remotes.js'
import type { RepoPaths } from '../repo/paths.js'
import { call } from './control.js'
import type { Owner } from './owner.js'
import type { Session } from './session.js'
import { findServers } from './status.js'

/** `cidfs stats --json` prints these. */
export interface ServerStats {
  readonly pid: number
  readonly directories: readonly string[]
  readonly uptimeMs: number
  readonly residentBytes: number
  /** A path of a pending request begins with its mount's directory. */
  readonly requests: RequestStats
  /** Of the blocks that are kept decoded in memory. */
  readonly cache: { readonly hits: number; readonly misses: number }
  readonly journalBytes: number
  readonly remotes: ReturnType<Remotes['traffic']>
  /** The blocks that reads are waiting for. */
  readonly waits: ReturnType<Remotes['waits']>
}

/** Those of a process's mounts, as one. */
function merge(mounts: ReadonlyMap<string, RequestStats>): RequestStats {
  const byOperation: Record<string, RequestStats['byOperation'][string]> = {}
  let count = 0
  let totalMs = 0
  for (const [operation, tally] of [...mounts.values()].flatMap((stats) => Object.entries(stats.byOperation))) {
    const sum = byOperation[operation] ?? { count: 0, totalMs: 0, maxMs: 0 }
    const maxMs = Math.max(sum.maxMs, tally.maxMs)
    byOperation[operation] = { count: sum.count + tally.count, totalMs: sum.totalMs + tally.totalMs, maxMs }
    count += tally.count
    totalMs += tally.totalMs
  }
  const pending = [...mounts].flatMap(([directory, stats]) =>
    stats.pending.map((request) => ({ ...request, path: join(directory, request.path ?? '') })),
  )
  return { count, totalMs, byOperation, pending: pending.sort((a, b) => b.ms - a.ms) }
}

/** `mounts` is by directory. */
export function statsOfServer(
  session: Session,
  owner: Owner | undefined,
  mounts: ReadonlyMap<string, RequestStats>,
): ServerStats {
  const { dag, remotes } = session
  return {
    pid: process.pid,
    directories: [...mounts.keys()],
    uptimeMs: performance.now(),
    residentBytes: process.memoryUsage.rss(),
    requests: merge(mounts),
    cache: { hits: dag.hits, misses: dag.misses },
    journalBytes: [...(owner?.trees.values() ?? [])].reduce((sum, tree) => sum + tree.journalBytes, 0),
    remotes: remotes.traffic(),
    waits: remotes.waits(),
  }
}

export async function askForStats(paths: RepoPaths): Promise<ServerStats[]> {
  const answers = await Promise.all((await findServers(paths)).map(({ socket }) => call<ServerStats>(socket, 'stats')))
  return answers.flatMap((answer) => answer?.result ?? [])
}
