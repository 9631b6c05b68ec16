import { CidfsError, type Errno, errnoOf, messageOf } from '../errors.js'

export interface CallOptions {
  readonly signal?: AbortSignal | undefined
  /** Told that the work is still moving. */
  readonly progress?: (() => void) | undefined
}

type Argument<F> = F extends (argument: infer A) => unknown ? A : never
type Result<F> = F extends (argument: never) => infer R ? R : never

export type Handlers<Methods> = {
  [M in keyof Methods]: (
    argument: Argument<Methods[M]>,
    signal: AbortSignal,
    progress: () => void,
  ) => Result<Methods[M]> | Promise<Result<Methods[M]>>
}

export type Packet = { readonly id: number } & (
  | { readonly kind: 'call'; readonly method: string; readonly argument: unknown }
  | { readonly kind: 'cancel' | 'progress' }
  | { readonly kind: 'result'; readonly value: unknown }
  | { readonly kind: 'error'; readonly code: Errno; readonly message: string }
)

interface Pending {
  readonly resolve: (value: never) => void
  readonly reject: (error: unknown) => void
  readonly progress: (() => void) | undefined
}

const CANCELLED = new CidfsError('EINTR', 'interrupted')

/** Calls in both directions between two processes. What is said in one turn of the event loop goes as one message. */
export class Channel<Ours, Theirs> {
  readonly #send: (packets: Packet[]) => void
  readonly #handlers: Handlers<Ours>
  readonly #pending = new Map<number, Pending>()
  readonly #running = new Map<number, AbortController>()
  #outbox: Packet[] = []
  #lastId = 0
  #failure: Error | undefined

  constructor(send: (packets: Packet[]) => void, handlers: Handlers<Ours>) {
    this.#send = send
    this.#handlers = handlers
  }

  call<M extends keyof Theirs & string>(
    method: M,
    argument: Argument<Theirs[M]>,
    { signal, progress }: CallOptions = {},
  ): Promise<Result<Theirs[M]>> {
    if (this.#failure !== undefined || signal?.aborted) return Promise.reject(this.#failure ?? CANCELLED)
    const id = ++this.#lastId
    const cancel = (): void => {
      this.#take(id)?.reject(CANCELLED)
      this.#post({ id, kind: 'cancel' })
    }
    signal?.addEventListener('abort', cancel)
    this.#post({ id, kind: 'call', method, argument })
    return new Promise<Result<Theirs[M]>>((resolve, reject) => {
      this.#pending.set(id, { resolve, reject, progress })
    }).finally(() => signal?.removeEventListener('abort', cancel))
  }

  receive(packets: readonly Packet[]): void {
    for (const packet of packets) {
      if (packet.kind === 'call') void this.#answer(packet.id, packet.method, packet.argument)
      else if (packet.kind === 'result') this.#take(packet.id)?.resolve(packet.value as never)
      else if (packet.kind === 'error') this.#take(packet.id)?.reject(new CidfsError(packet.code, packet.message))
      else if (packet.kind === 'cancel') this.#running.get(packet.id)?.abort(CANCELLED)
      else this.#pending.get(packet.id)?.progress?.()
    }
  }

  /** Fails every call, present and future. */
  close(failure: Error): void {
    this.#failure ??= failure
    for (const id of this.#pending.keys()) this.#take(id)?.reject(this.#failure)
  }

  #take(id: number): Pending | undefined {
    const pending = this.#pending.get(id)
    this.#pending.delete(id)
    return pending
  }

  async #answer(id: number, method: string, argument: unknown): Promise<void> {
    const controller = new AbortController()
    this.#running.set(id, controller)
    try {
      const progress = (): void => this.#post({ id, kind: 'progress' })
      const value = await this.#handlers[method as keyof Ours](argument as never, controller.signal, progress)
      this.#post({ id, kind: 'result', value })
    } catch (error) {
      if (!controller.signal.aborted) this.#post({ id, kind: 'error', code: errnoOf(error), message: messageOf(error) })
    } finally {
      this.#running.delete(id)
    }
  }

  #post(packet: Packet): void {
    if (this.#outbox.push(packet) > 1) return
    setImmediate(() => {
      const packets = this.#outbox
      this.#outbox = []
      if (this.#failure === undefined) this.#send(packets)
    })
  }
}
