import { setMaxListeners } from 'node:events'
import { MAX_TIMER_MS } from '../config/network.js'
import { CidfsError } from '../errors.js'

export const interrupted = (): CidfsError => new CidfsError('EINTR', 'interrupted')

/** Calls `listener` when the signal aborts, or now if it has. Returns the function that stops listening. */
export function onAbort(signal: AbortSignal | undefined, listener: () => void): () => void {
  if (signal === undefined) return () => {}
  if (signal.aborted) listener()
  // One signal covers a whole listing or a whole tree.
  setMaxListeners(0, signal)
  signal.addEventListener('abort', listener, { once: true })
  return () => signal.removeEventListener('abort', listener)
}

/**
 * Runs `work` with a signal that aborts when `signal` does, or when `ms` pass without a call of `progress`. It then
 * rejects with EINTR or ETIMEDOUT. The signal also aborts when the work ends, which drops what it left running.
 */
export async function withPatience<T>(
  ms: number,
  signal: AbortSignal | undefined,
  work: (signal: AbortSignal, progress: () => void) => Promise<T>,
): Promise<T> {
  if (signal?.aborted) throw interrupted()
  const controller = new AbortController()
  const expire = (): void => controller.abort(new CidfsError('ETIMEDOUT', `no answer in ${ms / 1000} s`))
  const timer = setTimeout(expire, Math.min(ms, MAX_TIMER_MS))
  const stopListening = onAbort(signal, () => controller.abort(interrupted()))
  try {
    return await work(controller.signal, () => void (controller.signal.aborted || timer.refresh()))
  } catch (error) {
    throw controller.signal.aborted ? controller.signal.reason : error
  } finally {
    clearTimeout(timer)
    stopListening()
    controller.abort(ENDED)
  }
}

/** A shared reason saves building a stack trace for each request that ends well. */
export const ENDED = interrupted()

interface Shared<T> {
  readonly result: Promise<T>
  readonly controller: AbortController
  waiting: number
}

/** One piece of work for all who want the same key. It is aborted only when every one of them has left. */
export class SharedWork<T> {
  readonly #running = new Map<string, Shared<T>>()

  run(key: string, signal: AbortSignal | undefined, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    if (signal?.aborted) return Promise.reject(interrupted())
    const shared = this.#running.get(key) ?? this.#start(key, work)
    shared.waiting++
    return new Promise((resolve, reject) => {
      const stopListening = onAbort(signal, () => {
        reject(interrupted())
        if (--shared.waiting > 0) return
        this.#forget(key, shared)
        shared.controller.abort(ENDED)
      })
      shared.result.then(resolve, reject).finally(stopListening)
    })
  }

  /** Resolves when all of it has stopped. */
  async abortAll(): Promise<void> {
    const running = [...this.#running.values()]
    for (const { controller } of running) controller.abort(ENDED)
    await Promise.allSettled(running.map(({ result }) => result))
  }

  #start(key: string, work: (signal: AbortSignal) => Promise<T>): Shared<T> {
    const controller = new AbortController()
    const result = work(controller.signal).finally(() => this.#forget(key, shared))
    const shared: Shared<T> = { result, controller, waiting: 0 }
    this.#running.set(key, shared)
    return shared
  }

  #forget(key: string, shared: Shared<T>): void {
    if (this.#running.get(key) === shared) this.#running.delete(key)
  }
}
