const SWEEP_BYTES = 3 * 1024 * 1024

/**
 * Returns a function to call with the size of what is sent or received. Each byte leaves several dead buffers behind,
 * of which V8 takes no note until it makes a full collection for them. A small one every few blocks frees most of them
 * sooner. It needs --expose-gc.
 */
export function bufferSweeper(): (bytes: number) => void {
  const { gc } = globalThis as { gc?: (options: { type: 'minor' }) => void }
  let unswept = 0
  return (bytes) => {
    unswept += bytes
    if (unswept < SWEEP_BYTES) return
    unswept = 0
    gc?.({ type: 'minor' })
  }
}
