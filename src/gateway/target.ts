import type { Cid } from '../ipld/cid.js'
import type { Dag } from '../unixfs/dag.js'
import type { Name } from '../unixfs/name.js'
import type { Address } from './address.js'
import type { Request } from './request.js'

/** A request whose name has been resolved: what every handler starts from. */
export interface Target {
  readonly request: Request
  readonly address: Address
  /** Its reads fail once the client has gone. */
  readonly dag: Dag
  /** Never fetches. */
  readonly localDag: Dag
  readonly root: Cid
  /** The names that an IPNS record or a DNSLink puts between `root` and those of the address. */
  readonly prefix: readonly Name[]
  /** For how long a name's answer holds. Undefined under /ipfs. */
  readonly ttlMs: number | undefined
}

const IMMUTABLE = 'public, max-age=29030400, immutable'
/** A page that we make changes with our version, though its content does not. */
const GENERATED = 'public, max-age=604800, stale-while-revalidate=2678400'

export const cacheFor = (ttlMs: number): string => `public, max-age=${Math.max(0, Math.round(ttlMs / 1000))}`

export const cacheControlOf = ({ ttlMs }: Target, kind: 'stored' | 'generated' = 'stored'): string =>
  ttlMs !== undefined ? cacheFor(ttlMs) : kind === 'stored' ? IMMUTABLE : GENERATED
