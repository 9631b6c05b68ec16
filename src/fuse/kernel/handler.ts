import type { Errno } from '../../errors.js'
import type { Loan } from '../../ipld/loan.js'
import type { FileHandles } from '../../vfs/file-handles.js'
import type { Vfs } from '../../vfs/vfs.js'
import type { Notices } from './notices.js'
import type { OpenPolicy } from './open-policy.js'
import type { KernelPages } from './pages.js'
import type { Op } from './protocol.js'
import type { Reply } from './reply.js'
import type { Request } from './request.js'
import type { StaleAtimes } from './stale-atimes.js'

export interface Context {
  readonly vfs: Vfs
  readonly notices: Notices
  readonly handles: FileHandles
  readonly opens: OpenPolicy
  readonly pages: KernelPages
  /** Undefined on a read-only mount, where the kernel trusts atimes. */
  readonly atimes: StaleAtimes | undefined
  /** The INIT flags that both sides agreed on. */
  readonly flags: number
}

/** A file's bytes. The loan is ended once they have been sent. */
interface Bytes {
  readonly parts: readonly Buffer[]
  readonly loan: Loan
}

/** A reply, a file's bytes, an expected errno that is too common to throw, or plain success. */
export type Outcome = Reply | Bytes | Errno | undefined

export type Handler = (request: Request, context: Context) => Outcome | Promise<Outcome> | Promise<void>

export type Handlers = { readonly [name in keyof typeof Op]?: Handler }
