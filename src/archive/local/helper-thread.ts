// A second thread for the system calls of `add` and `get`, which are many and small.
import { once } from 'node:events'
import { parentPort, Worker } from 'node:worker_threads'
import { CidfsError, type Errno, errnoOf, messageOf } from '../../errors.js'

/** A request or an answer. Its slab is handed over, and no longer the sender's. */
interface Parcel {
  readonly slab?: ArrayBuffer | undefined
}

type Reply<O> = { answer: O } | { code: Errno; message: string }

const slabsOf = ({ slab }: Parcel): ArrayBuffer[] => (slab ? [slab] : [])

/** Answers calls in the order in which they were made. The caller closes it. */
export class HelperThread<I extends Parcel, O extends Parcel> {
  readonly #worker: Worker
  readonly #waiting: { resolve(answer: O): void; reject(error: unknown): void }[] = []
  #failure: unknown

  /** `script` calls `answerCalls`. Undefined if no thread can be had, and the caller must do the work itself. */
  static async start<I extends Parcel, O extends Parcel>(script: URL): Promise<HelperThread<I, O> | undefined> {
    try {
      // Flags such as --eval or --inspect are the main thread's.
      const worker = new Worker(script, { execArgv: [] })
      await once(worker, 'message')
      return new HelperThread(worker)
    } catch {
      return undefined
    }
  }

  private constructor(worker: Worker) {
    this.#worker = worker
    worker.on('message', (reply: Reply<O>) => {
      const call = this.#waiting.shift()
      if ('answer' in reply) call?.resolve(reply.answer)
      else call?.reject(new CidfsError(reply.code, reply.message))
    })
    worker.on('error', (error) => {
      this.#failure = error
      for (const call of this.#waiting.splice(0)) call.reject(error)
    })
  }

  /** A failure counts as handled, so the answer can be awaited later. */
  call(request: I): Promise<O> {
    const answer = new Promise<O>((resolve, reject) => {
      if (this.#failure !== undefined) throw this.#failure
      this.#worker.postMessage(request, slabsOf(request))
      this.#waiting.push({ resolve, reject })
    })
    answer.catch(() => {})
    return answer
  }

  /** The thread ends by itself after the calls under way: to stop it within a native call could end the process. */
  close(): void {
    this.#worker.postMessage(undefined)
  }
}

export function answerCalls<I extends Parcel, O extends Parcel>(handle: (request: I) => O): void {
  const port = parentPort as NonNullable<typeof parentPort>
  port.on('message', (request: I | undefined) => {
    if (request === undefined) return port.close()
    try {
      const answer = handle(request)
      port.postMessage({ answer }, slabsOf(answer))
    } catch (error) {
      port.postMessage({ code: errnoOf(error), message: messageOf(error) })
    }
  })
  port.postMessage('ready')
}
