import { CidfsError, messageOf } from '../errors.js'

/**
 * - `absent`: this remote does not exist here, which is no fault.
 * - `missing`: it works, and does not have what was asked for.
 * - `busy`: it asked us to wait.
 * - `flaky`: it failed in a way that may pass at once.
 * - `broken`: it cannot be reached, refuses us, or sent something false.
 */
export type FailureKind = 'absent' | 'missing' | 'busy' | 'flaky' | 'broken'

/** Why one remote did not answer one request. It is always EIO: a remote's "not found" proves nothing. */
export class RemoteFailure extends CidfsError {
  readonly kind: FailureKind
  readonly retryAfterMs: number | undefined
  /** Set if nothing answered: `down` when nothing listens there, and `cut-off` when there is no way to it. */
  absence: 'down' | 'cut-off' | undefined

  constructor(kind: FailureKind, message: string, retryAfterMs?: number) {
    super('EIO', message)
    this.kind = kind
    this.retryAfterMs = retryAfterMs
    if (kind === 'flaky') this.absence = 'cut-off'
  }
}

/** The failure of a remote that may be back in a moment. */
export const away = (absence: 'down' | 'cut-off', message: string): RemoteFailure =>
  Object.assign(new RemoteFailure('broken', message), { absence })

const PASSING = ['ECONNRESET', 'EPIPE']
const NO_WAY = ['ENETUNREACH', 'ENETDOWN', 'EHOSTUNREACH', 'ENOTFOUND', 'EAI_AGAIN', 'ETIMEDOUT']

export function asFailure(error: unknown): RemoteFailure {
  if (error instanceof RemoteFailure) return error
  const { code, syscall } = error as { code?: string; syscall?: string }
  if (code === 'ECONNREFUSED') return away('down', 'connection refused')
  if (code === 'ENOENT' && syscall === 'connect') return away('down', 'its socket is not there')
  if (NO_WAY.includes(code ?? '')) return away('cut-off', printable(messageOf(error) || String(code)))
  if (PASSING.includes(code ?? '')) return new RemoteFailure('flaky', 'the connection was cut')
  return new RemoteFailure('broken', printable(messageOf(error) || String(code)))
}

/** A remote's words, made safe for one line of a terminal. */
export const printable = (text: string): string =>
  text
    .slice(0, 300)
    .replace(/\p{C}+/gu, ' ')
    .trim()

export const ATTACH_ADVICE = 'attach a Kubo with --kubo ADDRESS or a gateway with --gateway URL'
