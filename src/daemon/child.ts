// The entry point of a mount in the background.
import { once } from 'node:events'
import { writeSync } from 'node:fs'
import { errnoOf, type Log, messageOf } from '../errors.js'
import type { ChildMessage, ChildTask } from './background.js'
import { serveMounts } from './mount-server.js'

const [{ options, verbose }] = (await once(process, 'message')) as [ChildTask]

const tellParent = (message: ChildMessage): Promise<void> =>
  new Promise((resolve) => (process.connected ? process.send?.(message, () => resolve()) : resolve()))

function record(message: string): void {
  try {
    writeSync(process.stderr.fd, `${new Date().toISOString()} ${message}\n`)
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
