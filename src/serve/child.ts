// The entry point of a mount in the background.
import { once } from 'node:events'
import { closeSync, openSync, renameSync, statSync, writeSync } from 'node:fs'
import koffi from 'koffi'
import { errnoOf, type Log, messageOf } from '../errors.js'
import type { ChildMessage, ChildTask } from './background.js'
import { serveMounts } from './mount-server.js'

const MAX_LOG_BYTES = 4 * 1024 * 1024
const STDERR = 2

const abandoned = (): never => process.exit(0)
if (!process.connected) abandoned()
process.once('disconnect', abandoned)
const [{ options, logPath, verbose }] = (await once(process, 'message')) as [ChildTask]
process.off('disconnect', abandoned)

/** From here on even Node's own last words go to the log, and the caller's stderr is let go. */
function redirectStderr(): void {
  if ((statSync(logPath, { throwIfNoEntry: false })?.size ?? 0) > MAX_LOG_BYTES) renameSync(logPath, `${logPath}.old`)
  const log = openSync(logPath, 'a', 0o600)
  koffi.load(null).func('int dup2(int from, int to)')(log, STDERR)
  closeSync(log)
}

const tellParent = (message: ChildMessage): Promise<void> =>
  new Promise((resolve) => (process.connected ? process.send?.(message, () => resolve()) : resolve()))

function record(message: string): void {
  try {
    writeSync(STDERR, `${new Date().toISOString()} ${message}\n`)
  } catch {
    // A full disk must not take the mount down with its log.
  }
}

const log: Log = {
  warn(warning) {
    record(warning)
    void tellParent({ warning })
  },
  debug: verbose ? record : () => {},
}

process.title = 'cidfs mount'
try {
  redirectStderr()
  await serveMounts(options, log, (ready) => {
    // The directory that it was started in is free to be removed or unmounted.
    process.chdir('/')
    void tellParent({ ready })
  })
  process.exit(0)
} catch (error) {
  record(messageOf(error))
  await tellParent({ error: { code: errnoOf(error), message: messageOf(error) } })
  process.exit(1)
}
