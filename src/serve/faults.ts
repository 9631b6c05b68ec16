import { errnoOf, type Log, messageOf } from '../errors.js'

/**
 * Keeps this process alive through a fault of its own, which would otherwise take unsaved work and every program's open
 * files with it. The fault is logged, and `save` is called in case worse follows.
 */
export function outliveFaults(log: Log, save: () => Promise<void>): void {
  let last: string | undefined
  const survive = (error: unknown): void => {
    const report = (error instanceof Error && error.stack) || messageOf(error)
    // A fault in saving, or in a timer, would otherwise repeat without end.
    if (report === last) return
    last = report
    log.warn(`carrying on after an internal error: ${report.replace(/\s*\n\s*/g, ' ')}`)
    save().catch(() => {})
  }
  process.on('uncaughtException', survive).on('unhandledRejection', survive)
  // A command ends when nobody reads its output, and a server must not.
  process.stdout.removeAllListeners('error').on('error', (error) => log.debug(`stdout: ${errnoOf(error)}`))
}
