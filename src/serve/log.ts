// Where a server's messages go. Writing one never fails, and never waits for another process.
import { closeSync, fstatSync, openSync, renameSync, statSync, writeSync } from 'node:fs'
import koffi from 'koffi'
import type { Log } from '../errors.js'

/** The log and the one before it are each at most about this large. */
export const MAX_LOG_BYTES = 4 * 1024 * 1024
const STDERR = 2

const dup2 = koffi.load(null).func('int dup2(int from, int to)')

/** Names come from strangers, and must not forge a line or drive the terminal that shows the log. */
const lineOf = (message: string): string =>
  `${new Date().toISOString()} ${message.replace(/\p{Cc}/gu, (control) => encodeURIComponent(control))}\n`

function pointStderrAt(path: string): void {
  const fd = openSync(path, 'a', 0o600)
  dup2(fd, STDERR)
  closeSync(fd)
}

/** Takes over stderr, so that even Node's own last words reach the file. Several mounts may share one. */
export function logToFile(path: string, verbose: boolean): Log {
  const rotate = (): void => {
    const { size, ino } = fstatSync(STDERR)
    const current = statSync(path, { throwIfNoEntry: false })
    if (current?.ino === ino && size < MAX_LOG_BYTES) return
    if (current && current.size >= MAX_LOG_BYTES) renameSync(path, `${path}.old`)
    pointStderrAt(path)
  }
  const record = (message: string): void => {
    try {
      rotate()
      writeSync(STDERR, lineOf(message))
    } catch {
      // A full disk must not take the mount down with its log.
    }
  }
  try {
    pointStderrAt(path)
  } catch {
    pointStderrAt('/dev/null')
  }
  return { warn: record, debug: verbose ? record : () => {} }
}
