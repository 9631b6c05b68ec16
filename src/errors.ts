import { constants } from 'node:os'

/** A POSIX error name. Each driver turns it into its platform's number. */
export type Errno = keyof typeof constants.errno

/** The one error type. The message says what failed, on what, and what the user can do. */
export class CidfsError extends Error {
  override readonly name = 'CidfsError'
  readonly code: Errno

  constructor(code: Errno, message: string, options?: ErrorOptions) {
    super(message, options)
    this.code = code
  }
}

/** The errno of our own errors and of Node's system errors. Anything else is EIO. */
export function errnoOf(error: unknown): Errno {
  const code = (error as { code?: unknown } | undefined)?.code
  return typeof code === 'string' && code in constants.errno ? (code as Errno) : 'EIO'
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error)
}

/** Names the step that failed, and keeps the errno and the cause. */
export function during(step: string, error: unknown): CidfsError {
  return new CidfsError(errnoOf(error), `${step}: ${messageOf(error)}`, { cause: error })
}

/** Where long-running parts report what has no caller to be thrown to. */
export interface Log {
  warn(message: string): void
  debug(message: string): void
}

export const silentLog: Log = { warn() {}, debug() {} }
