/**
 * Visits `start` and everything that the visits return, up to `width` at once and depth first, which keeps the list
 * of waiting items short. The first failure starts no more, and is thrown when those under way have ended. An item
 * takes up as much of the width as `weigh` says.
 */
export function walk<T>(
  start: T,
  width: number,
  visit: (item: T) => Promise<readonly T[]>,
  weigh: (item: T) => number = () => 1,
): Promise<void> {
  const waiting = [start]
  let running = 0
  let failure: { error: unknown } | undefined
  return new Promise((resolve, reject) => {
    const fill = (): void => {
      while (failure === undefined && running < width && waiting.length > 0) {
        const item = waiting.pop() as T
        running += weigh(item)
        visit(item)
          .then(
            (found) => {
              for (const next of found.toReversed()) waiting.push(next)
            },
            (error) => {
              failure ??= { error }
            },
          )
          .finally(() => {
            running -= weigh(item)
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
