// Where content comes from, with failures turned into statuses. Their details name remotes, so they go to the log.
import { errnoOf, type Log, messageOf } from '../errors.js'
import { formatCid } from '../ipld/cid.js'
import type { BlockStore } from '../ipld/store.js'
import type { Names, Resolution } from '../names/names.js'
import type { IpnsRecord } from '../names/record.js'
import { Dag } from '../unixfs/dag.js'
import { HttpError } from './http-error.js'

/** A block that cannot be had is a 504 if there is nobody to ask or nobody answered, and otherwise a 502. */
export class MissingBlock extends HttpError {}

/** Nobody was asked for it, as the gateway does not fetch. */
export class UnfetchedBlock extends MissingBlock {}

export interface SourceOptions {
  /** The blocks on this machine. */
  readonly local: BlockStore
  /** The same as `local` if nothing may be fetched. */
  readonly store: BlockStore
  readonly names: Pick<Names, 'resolve' | 'record'>
  readonly log: Log
}

export class Sources {
  readonly dag: Dag
  /** Never fetches. */
  readonly localDag: Dag
  readonly #options: SourceOptions

  constructor(options: SourceOptions) {
    this.#options = options
    this.localDag = this.#dagOver(options.local)
    this.dag = options.store === options.local ? this.localDag : this.#dagOver(options.store)
  }

  resolve(name: string, signal: AbortSignal): Promise<Resolution> {
    return this.#options.names.resolve(name, signal).catch((error) => this.#nameFailed(name, error))
  }

  record(name: string, signal: AbortSignal): Promise<IpnsRecord> {
    return this.#options.names.record(name, signal).catch((error) => this.#nameFailed(name, error))
  }

  #nameFailed(name: string, error: unknown): never {
    this.#options.log.debug(messageOf(error))
    const code = errnoOf(error)
    if (code === 'ENOENT') throw new HttpError(404, `${name} points to nothing`)
    throw new HttpError(code === 'ETIMEDOUT' ? 504 : 502, `cannot resolve ${name}`)
  }

  /** It passes on no hints to fetch ahead, which would run on however slowly the client reads. */
  #dagOver(store: BlockStore): Dag {
    const { local, log } = this.#options
    return new Dag({
      localSize: (cid) => store.localSize(cid),
      put: (cid, bytes) => store.put(cid, bytes),
      get: (cid, signal) =>
        store.get(cid, signal).catch((error) => {
          if (signal?.aborted) throw error
          const block = `block ${formatCid(cid)}`
          const isDamaged = local.localSize(cid) !== undefined
          log[isDamaged ? 'warn' : 'debug'](messageOf(error))
          if (isDamaged) throw new HttpError(502, `${block} cannot be read`)
          if (store === local) throw new UnfetchedBlock(504, `${block} is not here, and this gateway does not fetch`)
          if (errnoOf(error) === 'ETIMEDOUT') throw new MissingBlock(504, `${block} was not found in time`)
          throw new MissingBlock(502, `${block} is not here, and could not be fetched`)
        }),
    })
  }
}
