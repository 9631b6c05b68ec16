import { setImmediate as nextTurn } from 'node:timers/promises'

/** Below this size, a trip through the thread pool costs more than reading or hashing a block in place. */
export const OFF_THREAD_BYTES = 128 * 1024

/**
 * Runs `work` one at a time. Each call is answered by a run that starts after the call, and the calls that arrive
 * during one run share the next.
 */
export function coalesce<T>(work: () => Promise<T>): () => Promise<T> {
  let last: Promise<unknown> = Promise.resolve()
  let next: Promise<T> | undefined
  const start = (): Promise<T> => {
    next = undefined
    return work()
  }
  return () => {
    if (next === undefined) {
      next = last.then(start, start)
      last = next
    }
    return next
  }
}

export type Limiter = <T>(work: () => Promise<T>) => Promise<T>

/** Runs up to `width` calls at once, and the rest in their order. */
export function limiter(width: number): Limiter {
  const waiting = new Set<() => void>()
  let running = 0
  return async (work) => {
    if (running < width) running++
    else await new Promise<void>((start) => waiting.add(start))
    try {
      return await work()
    } finally {
      const [next] = waiting
      if (next === undefined) running--
      else if (waiting.delete(next)) next()
    }
  }
}

const SLICE_MS = 3

/** Long loops await the returned function, so that requests are answered in between. */
export function pacer(): () => Promise<void> | undefined {
  let deadline = performance.now() + SLICE_MS
  return () => {
    if (performance.now() < deadline) return undefined
    return nextTurn().then(() => {
      deadline = performance.now() + SLICE_MS
    })
  }
}

/** Maps with up to `width` calls under way, and yields the results in order. */
export async function* mapAhead<T, R>(
  items: Iterable<T> | AsyncIterable<T>,
  width: number,
  work: (item: T) => Promise<R>,
): AsyncGenerator<R> {
  const running: Promise<R>[] = []
  for await (const item of items) {
    const result = work(item)
    // It is awaited in its turn; until then a failure must not count as unhandled.
    result.catch(() => {})
    running.push(result)
    if (running.length >= width) yield await (running.shift() as Promise<R>)
  }
  for (const result of running) yield await result
}
