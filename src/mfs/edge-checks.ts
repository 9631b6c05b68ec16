// Sealing a draft reads stored content only around the edges of its edits. That is loaded when the edit is made, so
// that a missing or malformed block fails the edit, and not every commit after it.
import type { FileLayout } from '../config/settings.js'
import type { Dag } from '../unixfs/dag.js'
import type { Content } from '../unixfs/file-blocks.js'
import { isRegularAt } from '../unixfs/file-layout.js'
import { readRange } from '../unixfs/file-reader.js'

/** Returns false if the content there does not follow the layout, so that sealing would have to read far more. */
export async function loadEdge(dag: Dag, layout: FileLayout, content: Content, edge: number): Promise<boolean> {
  const before = Math.max(edge - 1, 0)
  if (!(await isRegularAt(dag, layout, content, before, before + 1))) return false
  // An edge on a chunk boundary needs only the way down to the chunk.
  const start = edge - (edge % layout.chunkSize)
  if (start === edge) return true
  const size = Math.min(layout.chunkSize, content.size - start)
  const loan = dag.lender.lend()
  await readRange(dag, content, start, size, loan)
  loan.end()
  return true
}

/** The edges that have been loaded for one draft. */
export class EdgeChecks {
  readonly #loaded = new WeakMap<Content, Set<number>>()

  /** Content that the draft did not store itself. No other is checked. */
  distrust(content: Content): void {
    if (!this.#loaded.has(content)) this.#loaded.set(content, new Set())
  }

  /** `loadEdge`, unless there is nothing to load. */
  check(dag: Dag, layout: FileLayout, content: Content, edge: number): Promise<boolean> | undefined {
    const loaded = this.#loaded.get(content)
    const key = 2 * Math.floor(edge / layout.chunkSize) + Math.sign(edge % layout.chunkSize)
    if (loaded === undefined || loaded.has(key)) return undefined
    return loadEdge(dag, layout, content, edge).then((isRegular) => {
      if (isRegular) loaded.add(key)
      return isRegular
    })
  }
}
