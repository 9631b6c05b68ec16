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

  constructor(kind: FailureKind, message: string, retryAfterMs?: number) {
    super('EIO', message)
    this.kind = kind
    this.retryAfterMs = retryAfterMs
  }
}

const PASSING = ['ECONNRESET', 'EPIPE']

export function asFailure(error: unknown): RemoteFailure {
  if (error instanceof RemoteFailure) return error
  const { code } = error as { code?: string }
  if (code === 'ECONNREFUSED') return new RemoteFailure('broken', 'connection refused')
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
