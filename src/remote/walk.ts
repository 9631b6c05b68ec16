/**
 * Visits `start` and everything that the visits return, up to `width` at once and depth first, which keeps the list
 * of waiting items short. The first failure starts no more, and is thrown when those under way have ended.
 */
export function walk<T>(start: T, width: number, visit: (item: T) => Promise<readonly T[]>): Promise<void> {
  const waiting = [start]
  let running = 0
  let failure: { error: unknown } | undefined
  return new Promise((resolve, reject) => {
    const fill = (): void => {
      while (failure === undefined && running < width && waiting.length > 0) {
        running++
        visit(waiting.pop() as T)
          .then(
            (found) => {
              for (const item of found.toReversed()) waiting.push(item)
            },
            (error) => {
              failure ??= { error }
            },
          )
          .finally(() => {
            running--
            fill()
          })
      }
      if (running > 0) return
      if (failure === undefined) resolve()
      else reject(failure.error)
    }
    fill()
  })
}

/** Returns a filter that passes each item only the first time. */
export function firstTimeOnly<T>(): (item: T) => boolean {
  const seen = new Set<T>()
  return (item) => seen.size < seen.add(item).size
}
