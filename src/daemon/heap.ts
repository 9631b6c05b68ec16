import { constants, PerformanceObserver } from 'node:perf_hooks'
import { getHeapStatistics, setFlagsFromString } from 'node:v8'

const MIN_HEADROOM_BYTES = 64 * 1024 * 1024
const MIN_HEADROOM_PERCENT = 30

/**
 * Sets how much garbage V8 lets gather, for a process that is ours alone. Left to itself, it collects a small heap
 * after every dozen blocks, which takes a third of the time of a large read, and lets a large heap grow fourfold.
 * A changed flag makes Node's own modules slower to load, so call this once they are loaded.
 */
export function tuneHeap(): void {
  const setHeadroom = (): void => {
    const percent = Math.round((100 * MIN_HEADROOM_BYTES) / getHeapStatistics().used_heap_size)
    setFlagsFromString(`--heap-growing-percent=${Math.max(percent, MIN_HEADROOM_PERCENT)}`)
  }
  setHeadroom()
  // Nodes live as long as the kernel knows them, so collecting a small young generation often gains nothing.
  setFlagsFromString('--semi-space-growth-factor=16')
  new PerformanceObserver((list) => {
    const kinds = list.getEntries().map((entry) => (entry.toJSON() as { detail: { kind: number } }).detail.kind)
    if (kinds.includes(constants.NODE_PERFORMANCE_GC_MAJOR)) setHeadroom()
  }).observe({ type: 'gc' })
}
