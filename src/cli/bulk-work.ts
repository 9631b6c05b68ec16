import { setFlagsFromString } from 'node:v8'
import { tuneHeap } from '../serve/heap.js'

/** By then the modules and any second thread have loaded, which a changed flag would slow down. */
const DELAY_MS = 150

/**
 * For a command that moves a lot of data. With JavaScript on two threads, V8's compiler would take a third of the CPU
 * time, for code that ends before it has paid that back. With one, it has a core to itself.
 */
export function tuneForBulkWork({ threads }: { threads: 1 | 2 }): void {
  setTimeout(() => {
    tuneHeap({ mayPause: true })
    if (threads === 1) return
    setFlagsFromString('--no-turbo-inlining')
    // Three times the default. Later versions have no such flag, and have a cheaper compiler.
    if (process.versions.v8.startsWith('11.')) setFlagsFromString('--interrupt-budget=400000')
  }, DELAY_MS).unref()
}
