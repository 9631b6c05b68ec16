/**
 * Keeps drawing on a stream while its reader is busy, until about `limit` bytes wait. A failure comes in its turn,
 * after the chunks before it.
 */
export async function* readAhead<T extends Uint8Array>(source: AsyncIterable<T>, limit: number): AsyncGenerator<T> {
  const waiting: T[] = []
  let bytes = 0
  let isWanted = true
  let end: { error?: unknown } | undefined
  // Only one side ever sleeps: the reader when nothing waits, and the source when enough does.
  let wake = (): void => {}
  const sleep = (): Promise<void> =>
    new Promise((resolve) => {
      wake = resolve
    })

  const fill = async (): Promise<void> => {
    try {
      for await (const chunk of source) {
        waiting.push(chunk)
        bytes += chunk.length
        wake()
        while (isWanted && bytes >= limit) await sleep()
        if (!isWanted) break
      }
      end = {}
    } catch (error) {
      end = { error }
    }
    wake()
  }
  void fill()
  try {
    for (;;) {
      while (waiting.length === 0 && end === undefined) await sleep()
      const chunk = waiting.shift()
      if (chunk === undefined) break
      bytes -= chunk.length
      wake()
      yield chunk
    }
    if (end !== undefined && 'error' in end) throw end.error
  } finally {
    // The source is not waited for: it may be reading a pipe that stays silent.
    isWanted = false
    wake()
  }
}
