// The entry point of a mount in the background.
import koffi from 'koffi'
import { errnoOf, type Log, messageOf } from '../errors.js'
import type { ChildMessage, ChildTask } from './background.js'
import { logToFile } from './log.js'
import { serveMounts } from './mount-server.js'

const tellParent = (message: ChildMessage): Promise<void> =>
  new Promise((resolve) => (process.connected ? process.send?.(message, () => resolve()) : resolve()))

async function serve({ options, logPath, verbose }: ChildTask): Promise<never> {
  process.title = 'cidfs mount'
  if (options.isPrivate) process.once('disconnect', () => process.kill(process.pid, 'SIGTERM'))
  const file = logToFile(logPath, verbose)
  const log: Log = {
    warn(warning) {
      file.warn(warning)
      void tellParent({ warning })
    },
    debug: file.debug,
  }
  try {
    await serveMounts(options, log, (ready) => {
      // No sooner: an automounter lets only its own process group at the directory until the mount is made.
      koffi.load(null).func('int setsid()')()
      void tellParent({ ready })
    })
    process.exit(0)
  } catch (error) {
    file.warn(messageOf(error))
    await tellParent({ error: { code: errnoOf(error), message: messageOf(error) } })
    process.exit(1)
  }
}

const abandoned = (): never => process.exit(0)
if (!process.connected) abandoned()
process.once('disconnect', abandoned).once('message', (task: ChildTask) => {
  process.off('disconnect', abandoned)
  void serve(task)
})
