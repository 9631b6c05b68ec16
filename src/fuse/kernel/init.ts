// The handshake. Each flag that is agreed on is a promise that the handlers keep.
import type { Schema } from '../../config/settings.js'
import { PAGE_BYTES } from '../../vfs/sizes.js'
import { MAX_WRITE_BYTES } from './device.js'
import { InitFlag, InitFlag2, InitIn, InitOut, MAJOR, MINOR, OLDEST_MINOR } from './protocol.js'
import { Reply } from './reply.js'
import type { Request } from './request.js'

/** High, so that reads which wait for the network do not hold up the others. */
const MAX_BACKGROUND = 1024

// Two are left out on purpose. ATOMIC_O_TRUNC needs OPEN, and with ASYNC_DIO the kernel can cache old bytes while a
// direct write is under way.
const ALL_FLAGS = Object.values(InitFlag).reduce((sum, flag) => sum | flag, 0)

export interface Agreement {
  /** The kernel's. */
  readonly minor: number
  readonly flags: number
  readonly reply: Reply
}

/** Undefined if the kernel is too old. */
export function agree(request: Request, schema: Schema, writeback: boolean): Agreement | undefined {
  const minor = request.u32(InitIn.minor)
  if (request.u32(InitIn.major) !== MAJOR || minor < OLDEST_MINOR) return undefined
  const unwanted = (schema === 'maximal' ? 0 : InitFlag.posixAcl) | (writeback ? 0 : InitFlag.writebackCache)
  const flags = request.u32(InitIn.flags) & ALL_FLAGS & ~unwanted
  const reply = new Reply(InitOut.bytes)
    .u32(InitOut.major, MAJOR)
    .u32(InitOut.minor, MINOR)
    .u32(InitOut.maxReadahead, request.u32(InitIn.maxReadahead))
    .u32(InitOut.flags, flags)
    .u32(InitOut.flags2, flags & InitFlag.initExt ? request.u32(InitIn.flags2) & InitFlag2.directIoAllowMmap : 0)
    .u16(InitOut.maxBackground, MAX_BACKGROUND)
    .u16(InitOut.congestionThreshold, MAX_BACKGROUND)
    .u32(InitOut.maxWrite, MAX_WRITE_BYTES)
    .u32(InitOut.timeGranularity, 1)
    .u16(InitOut.maxPages, MAX_WRITE_BYTES / PAGE_BYTES)
  return { minor, flags, reply }
}
