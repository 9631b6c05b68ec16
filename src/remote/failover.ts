import { CidfsError } from '../errors.js'
import { asFailure, type RemoteFailure } from './failure.js'
import type { Remote } from './health.js'
import { ENDED, interrupted, onAbort } from './patience.js'

/** How long a remote may be silent before the next is asked as well. */
const SHORT_WAIT_MS = 1000
const RETRY_DELAYS_MS = [100, 400]
/** Between the tries of a remote that is away. */
const AWAY_DELAY_MS = 500
/** A reply that keeps moving may take this many timeouts in all. */
const MAX_TIMEOUTS = 10

export type Attempt<R, T> = (remote: R, signal: AbortSignal, progress: () => void) => Promise<T>

export interface Patience<R> {
  /** With it, a remote that is away is asked again until it has been away for the timeout. It is told of each try. */
  readonly onAway?: ((remote: R, failure: RemoteFailure) => void) | undefined
}

interface Turn<R> {
  readonly remote: R
  state: 'waiting' | 'running' | 'over'
  notBefore: number
  retries: number
  failure?: RemoteFailure
}

/** Resting remotes go last. */
export const byHealth = <R extends Remote>(remotes: readonly R[]): R[] =>
  remotes.toSorted((a, b) => Number(a.health.isResting) - Number(b.health.isResting))

/**
 * The first good answer. Remotes are asked in turn: the next as soon as one fails, or alongside it if it is silent.
 * Rejects with EINTR, with ETIMEDOUT when nothing has moved for `timeoutMs`, or with EIO when all have failed.
 */
export function firstAnswer<R extends Remote, T>(
  remotes: readonly R[],
  timeoutMs: number,
  signal: AbortSignal,
  attempt: Attempt<R, T>,
  { onAway }: Patience<R> = {},
): Promise<T> {
  if (signal.aborted) return Promise.reject(interrupted())
  const turns = byHealth(remotes).map((remote): Turn<R> => ({ remote, state: 'waiting', notBefore: 0, retries: 0 }))
  const shortWait = Math.min(SHORT_WAIT_MS, timeoutMs / (turns.length + 1))
  const controller = new AbortController()
  const lastDeadline = performance.now() + timeoutMs * MAX_TIMEOUTS
  let deadline = performance.now() + timeoutMs
  let nextStart = 0
  let timer: NodeJS.Timeout | undefined

  return new Promise<T>((resolve, reject) => {
    const stopListening = onAbort(signal, () => end(() => reject(interrupted())))

    function end(settle: () => void): void {
      clearTimeout(timer)
      stopListening()
      controller.abort(ENDED)
      settle()
    }

    function progress(): void {
      nextStart = performance.now() + shortWait
      deadline = Math.min(lastDeadline, performance.now() + timeoutMs)
    }

    function succeed(winner: Turn<R>, answer: T): void {
      if (controller.signal.aborted) return
      winner.remote.health.succeeded()
      for (const turn of turns) turn.remote.health.isLeading = turn === winner
      const passed = winner.remote.isAlongside ? [] : turns.slice(0, turns.indexOf(winner))
      for (const { remote, state, failure } of passed.filter(({ remote }) => !remote.isAlongside)) {
        // The rest of the tree is likely to be where this part was.
        if (state === 'running' || (failure?.kind === 'missing' && !remote.isQuickToAsk)) remote.health.rest()
      }
      end(() => resolve(answer))
    }

    function fail(turn: Turn<R>, error: unknown): void {
      if (controller.signal.aborted) return
      turn.failure = asFailure(error)
      turn.remote.health.failed(turn.failure)
      const isAway = onAway !== undefined && turn.remote.health.mayBeBack(turn.failure, timeoutMs)
      const soon = turn.failure.kind === 'flaky' || isAway ? RETRY_DELAYS_MS[turn.retries++] : undefined
      const delay = soon ?? (isAway ? AWAY_DELAY_MS : undefined)
      if (isAway && soon === undefined) onAway(turn.remote, turn.failure)
      turn.notBefore = performance.now() + (delay ?? 0)
      turn.state = delay !== undefined || turn.failure.kind === 'busy' ? 'waiting' : 'over'
      nextStart = 0
      advance()
    }

    function start(turn: Turn<R>): void {
      turn.state = 'running'
      if (!turn.remote.isAlongside || turn.remote.health.isLeading) nextStart = performance.now() + shortWait
      attempt(turn.remote, controller.signal, progress).then(
        (answer) => succeed(turn, answer),
        (error) => fail(turn, error),
      )
    }

    function advance(): void {
      clearTimeout(timer)
      const now = performance.now()
      const readyAt = (turn: Turn<R>): number => Math.max(nextStart, turn.notBefore, now + turn.remote.health.busyForMs)
      const hopeful = (): Turn<R>[] => turns.filter((turn) => turn.state === 'waiting' && readyAt(turn) < deadline)
      const next = now < deadline ? hopeful().find((turn) => readyAt(turn) <= now) : undefined
      if (next !== undefined) start(next)
      const isRunning = turns.some((turn) => turn.state === 'running')
      if (now >= deadline || (!isRunning && hopeful().length === 0)) {
        end(() => reject(new CidfsError(isRunning ? 'ETIMEDOUT' : 'EIO', report(turns, timeoutMs))))
      } else timer = setTimeout(advance, Math.min(deadline, ...hopeful().map(readyAt)) - now)
    }

    for (const turn of turns) if (turn.remote.isAlongside) start(turn)
    advance()
  })
}

function report(turns: readonly Turn<Remote>[], timeoutMs: number): string {
  const outcome = ({ state, failure, remote }: Turn<Remote>): string => {
    if (state === 'running') return `no answer in ${timeoutMs / 1000} s`
    const busyFor = Math.ceil(remote.health.busyForMs / 1000)
    return busyFor > 0 ? `it asks us to wait ${busyFor} s` : (failure?.message ?? 'not asked in time')
  }
  const asked = turns.filter(({ failure }) => failure?.kind !== 'absent')
  return asked.map((turn) => `${turn.remote.name}: ${outcome(turn)}`).join('; ') || 'there is no remote to ask'
}
