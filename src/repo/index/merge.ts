import { pacer } from '../../ipld/scheduling.js'
import type { Run } from './run.js'
import { compareEntries, Entry, type PackFacts, RunEncoder } from './run-format.js'

/** Fewer runs than this are left as they are. */
export const MIN_RUNS = 6
const WRITE_PAGES = 256

/** The smallest runs, so chosen that each that remains is over twice the size of all the smaller ones together. */
export function worthMerging(ascending: readonly Run[]): Run[] {
  let count = 0
  let smaller = 0
  for (const [at, { footer }] of ascending.entries()) {
    if (footer.count <= 2 * smaller) count = at + 1
    smaller += footer.count + 1
  }
  return ascending.length >= MIN_RUNS && count > 1 ? ascending.slice(0, count) : []
}

/** The entries of several runs in order, each once. An entry is its page and its offset there. */
export function* mergedEntries(runs: readonly Run[], pageOf: (run: Run, number: number) => Buffer | undefined) {
  const cursors = runs.flatMap((run) => {
    const page = pageOf(run, 0)
    return page ? [{ run, number: 0, page, at: 0 }] : []
  })
  const last: { page: Buffer | undefined; at: number } = { page: undefined, at: 0 }
  for (let least = cursors[0]; least !== undefined; least = cursors[0]) {
    for (const other of cursors) {
      if (other !== least && compareEntries(other.page, other.at, least.page, least.at) < 0) least = other
    }
    if (last.page === undefined || compareEntries(last.page, last.at, least.page, least.at) !== 0) {
      last.page = least.page
      last.at = least.at
      yield last as { readonly page: Buffer; readonly at: number }
    }
    least.at += Entry.bytes
    if (least.at < least.page.length) continue
    const page = pageOf(least.run, ++least.number)
    if (page === undefined) cursors.splice(cursors.indexOf(least), 1)
    else Object.assign(least, { page, at: 0 })
  }
}

export type Keep = (page: Buffer, at: number) => boolean

export async function countKept(entries: ReturnType<typeof mergedEntries>, keep: Keep): Promise<number> {
  const pace = pacer()
  let [count, kept] = [0, 0]
  for (const { page, at } of entries) {
    if (keep(page, at)) kept++
    if (++count % 1024 === 0) await pace()
  }
  return kept
}

/** One run of the entries that are to be kept, a part at a time. */
export async function* encodeMerged(
  entries: ReturnType<typeof mergedEntries>,
  keep: Keep,
  facts: PackFacts,
): AsyncGenerator<Buffer[]> {
  const encoder = new RunEncoder()
  const pace = pacer()
  let count = 0
  for (const { page, at } of entries) {
    if (keep(page, at)) encoder.add(page, at)
    if (++count % 1024 === 0) await pace()
    if (encoder.pagesReady >= WRITE_PAGES) yield encoder.take()
  }
  yield encoder.finish(facts)
}
