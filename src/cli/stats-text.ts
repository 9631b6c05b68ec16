import type { ServerStats } from '../session/stats.js'
import { formatBytes } from './output.js'

/** A request that has waited less is merely under way. */
const STALLED_MS = 1000
/** So that a redrawn screen stays a screen. */
const MAX_ROWS = 5

const row = (label: string, text: string): string => `${label.padEnd(10)}${text}`
const formatTime = (ms: number): string =>
  ms < 1 ? `${Math.round(ms * 1000)} µs` : ms < 1000 ? `${ms.toFixed(1)} ms` : `${(ms / 1000).toFixed(1)} s`

function firstRows(label: string, texts: readonly string[]): string[] {
  const more = texts.length > MAX_ROWS ? [`and ${texts.length - MAX_ROWS} more`] : []
  return [...texts.slice(0, MAX_ROWS), ...more].map((text) => row(label, text))
}

/** Rates are over the time since `before`, or without it since the mount began. */
export function describeStats(now: ServerStats, before?: ServerStats): string[] {
  const seconds = (now.uptimeMs - (before?.uptimeMs ?? 0)) / 1000
  const pace = (count: number, totalMs: number): string =>
    `${Math.round(count / seconds)}/s${count > 0 ? `, ${formatTime(totalMs / count)} each` : ''}`
  const { requests, cache } = now
  const operations = Object.entries(requests.byOperation)
    .map(([name, { count, totalMs, maxMs }]) => {
      const old = before?.requests.byOperation[name]
      return { name, maxMs, count: count - (old?.count ?? 0), totalMs: totalMs - (old?.totalMs ?? 0) }
    })
    .filter(({ count }) => count > 0)
    .sort((a, b) => b.count - a.count)
  const all = pace(requests.count - (before?.requests.count ?? 0), requests.totalMs - (before?.requests.totalMs ?? 0))
  const lookups = cache.hits + cache.misses
  const remotes = now.remotes
    .toSorted((a, b) => b.receivedBytes - a.receivedBytes)
    .map(({ name, requests, failures, receivedBytes, sentBytes }) => {
      const recent = receivedBytes - (before?.remotes.find((old) => old.name === name)?.receivedBytes ?? 0)
      const bytes = `${formatBytes(receivedBytes)} in, ${formatBytes(sentBytes)} out`
      return `${name}: ${formatBytes(Math.round(Math.max(0, recent) / seconds))}/s (${bytes}, ${requests} requests, ${failures} failed)`
    })
  const stalled = requests.pending
    .filter(({ ms }) => ms >= STALLED_MS)
    .map(
      ({ operation, path, pid, ms }) => `${operation} ${path} for ${formatTime(ms)}${pid ? ` (process ${pid})` : ''}`,
    )
  const waits = now.waits
    .filter(({ ms }) => ms >= STALLED_MS)
    .map(
      ({ cid, ms, asking }) =>
        `${formatTime(ms)} for block ${cid}${asking.length > 0 ? ` from ${asking.join(', ')}` : ''}`,
    )
  return [
    row('mounted', `${now.directories.join(', ')} (process ${now.pid}, ${formatBytes(now.residentBytes)} of memory)`),
    row('requests', `${all} (${requests.count} in all)`),
    ...firstRows(
      '',
      operations.map((op) => `${op.name} ${pace(op.count, op.totalMs)} (slowest ever ${formatTime(op.maxMs)})`),
    ),
    row(
      'cache',
      `${cache.hits} hits, ${cache.misses} misses${lookups > 0 ? ` (${Math.round((100 * cache.hits) / lookups)}% hits)` : ''}`,
    ),
    row('journal', formatBytes(now.journalBytes)),
    ...firstRows('remote', remotes),
    ...firstRows('stalled', stalled),
    ...firstRows('waiting', waits),
  ]
}
