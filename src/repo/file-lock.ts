import { closeSync, openSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import koffi from 'koffi'
import { CidfsError } from '../errors.js'

// The same values on Linux and macOS.
const LOCK = { shared: 1, exclusive: 2, nonBlocking: 4, unlock: 8 } as const
const RETRY_MS = 20

const flock: (fd: number, operation: number) => number = koffi.load(null).func('int flock(int fd, int operation)')

export type LockMode = 'shared' | 'exclusive'

/** flock(2) belongs to the descriptor: it ends with the process, and two descriptors in one process contend. */
export function tryLock(fd: number, mode: LockMode): boolean {
  if (flock(fd, LOCK[mode] | LOCK.nonBlocking) === 0) return true
  const errno = koffi.errno()
  if (errno === koffi.os.errno.EAGAIN || errno === koffi.os.errno.EINTR) return false
  throw new CidfsError('ENOLCK', `the repo's filesystem refuses locks (errno ${errno}); keep the repo on a local disk`)
}

export function unlock(fd: number): void {
  flock(fd, LOCK.unlock)
}

/** Returns a locked descriptor, which the caller closes to unlock, or undefined if the lock is held. */
export function tryOpenLocked(path: string, mode: LockMode, flags = 'a+'): number | undefined {
  const fd = openSync(path, flags, 0o600)
  let locked = false
  try {
    locked = tryLock(fd, mode)
  } finally {
    if (!locked) closeSync(fd)
  }
  return locked ? fd : undefined
}

/** Whether someone holds a lock, and not exclusively. False too if that cannot be told. */
export function isHeldShared(path: string): boolean {
  let fd: number | undefined
  try {
    fd = tryOpenLocked(path, 'shared', 'r')
    return fd !== undefined && !tryLock(fd, 'exclusive')
  } catch {
    return false
  } finally {
    if (fd !== undefined) closeSync(fd)
  }
}

/** Waits by polling, since a blocking call would tie up a thread of the pool. Fails with EBUSY after `patienceMs`. */
export async function openLocked(path: string, mode: LockMode, patienceMs = Infinity): Promise<number> {
  for (let waited = 0; waited <= patienceMs; waited += RETRY_MS) {
    const fd = tryOpenLocked(path, mode)
    if (fd !== undefined) return fd
    await sleep(RETRY_MS)
  }
  throw new CidfsError('EBUSY', `another process holds ${path}; let it finish, or end it`)
}
