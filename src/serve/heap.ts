import { PerformanceObserver } from 'node:perf_hooks'
import { getHeapSpaceStatistics, setFlagsFromString } from 'node:v8'

const MIN_HEADROOM_BYTES = 64 * 1024 * 1024
/** The upper bound is for a heap that grows between our look at it and V8's. */
const HEADROOM_PERCENT = { min: 30, max: 300 }

/**
 * Sets how much garbage V8 lets gather, for a process that is ours alone. Left to itself, it collects a small heap
 * after every dozen blocks, which takes a third of the time of a large read, and lets a large heap grow fourfold.
 * A changed flag makes Node's own modules slower to load, so call this once they are loaded.
 */
export function tuneHeap({ mayPause = false } = {}): void {
  const setHeadroom = (): void => {
    const old = getHeapSpaceStatistics().find(({ space_name }) => space_name === 'old_space')?.space_used_size
    const percent = old ? Math.round((100 * MIN_HEADROOM_BYTES) / old) : 0
    const { min, max } = HEADROOM_PERCENT
    setFlagsFromString(`--heap-growing-percent=${Math.min(Math.max(percent, min), max)}`)
  }
  setHeadroom()
  // A mount's nodes live as long as the kernel knows them. A larger young generation would take 40 MB, and longer pauses.
  if (!mayPause) setFlagsFromString('--semi-space-growth-factor=1')
  // After small collections too, since V8 applies the figure at the end of a full one, to a heap that may have grown.
  new PerformanceObserver(setHeadroom).observe({ type: 'gc' })
}
