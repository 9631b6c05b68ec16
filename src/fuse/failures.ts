import { CidfsError, type Errno, errnoOf, type Log, messageOf } from '../errors.js'

/** The errors whose cause the caller cannot tell from the errno alone. */
const WORTH_LOGGING = new Set<Errno>(['EIO', 'ETIMEDOUT', 'ENOSPC', 'ESTALE'])
const REPEAT_AFTER_MS = 5000

/** The one place where a failed request becomes an errno, and is logged. It never throws. */
export function failureReporter(log: Log): (operation: string, error: unknown) => Errno {
  let last = { message: '', at: 0 }
  const write = (operation: string, error: unknown, errno: Errno): void => {
    const message = messageOf(error)
    if (!WORTH_LOGGING.has(errno)) log.debug(`${operation}: ${errno}: ${message}`)
    else if (message !== last.message || Date.now() - last.at > REPEAT_AFTER_MS) {
      last = { message, at: Date.now() }
      log.warn(`${operation}: ${message}`)
      if (!(error instanceof CidfsError) && error instanceof Error) log.debug(error.stack ?? '')
    }
  }
  return (operation, error) => {
    // A system error from below is about the repo's files, and would mislead if taken as being about the caller's.
    const own = errnoOf(error)
    const errno = error instanceof CidfsError || own === 'ENOSPC' || own === 'EDQUOT' ? own : 'EIO'
    try {
      write(operation, error, errno)
    } catch {
      // The log may be on the disk that has just failed, and the caller still needs its answer.
    }
    return errno
  }
}
