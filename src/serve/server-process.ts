import { readdir, readlink } from 'node:fs/promises'
import { setTimeout as sleep } from 'node:timers/promises'

const EXIT_PATIENCE_MS = 30_000
const LOOK_EVERY_MS = 5

const entriesOf = (path: string): Promise<string[]> => readdir(path).catch(() => [])

/**
 * Call it while a server runs. The function that it returns waits until the process has ended, and so has closed its
 * log and its socket. It waits for nothing where the pid cannot be seen to be a server, as from another pid namespace.
 */
export async function watchServer(pid: number): Promise<() => Promise<void>> {
  const descriptors = `/proc/${pid}/fd`
  const targets = (await entriesOf(descriptors)).map((fd) => readlink(`${descriptors}/${fd}`).catch(() => ''))
  const isServer = (await Promise.all(targets)).includes('/dev/fuse')
  // The threads share the descriptors, and a zombie keeps one entry in `task`.
  const isRunning = async (): Promise<boolean> =>
    (await entriesOf(descriptors)).length > 0 || (await entriesOf(`/proc/${pid}/task`)).length > 1
  return async () => {
    const deadline = performance.now() + EXIT_PATIENCE_MS
    while (isServer && performance.now() < deadline && (await isRunning())) await sleep(LOOK_EVERY_MS)
  }
}
