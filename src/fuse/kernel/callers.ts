// What /proc tells of the thread that made a request.
import { readFileSync } from 'node:fs'
import { constants } from 'node:os'
import { Mode } from '../../attribs/attributes.js'
import type { Forfeit } from '../../vfs/privileges.js'
import type { Vfs } from '../../vfs/vfs.js'

export interface Caller {
  readonly uid: number
  readonly gid: number
  readonly pid: number
}

const { SIGHUP, SIGINT, SIGQUIT, SIGKILL, SIGTERM } = constants.signals
const STOP_SIGNALS = [SIGHUP, SIGINT, SIGQUIT, SIGKILL, SIGTERM].reduce((mask, signal) => mask | (1 << (signal - 1)), 0)

/**
 * Whether a thread has been asked to stop. The kernel reports any signal as an interrupt, and programs do not expect
 * EINTR from a file on account of a timer or a child. A fatal signal shows as SIGKILL.
 */
export function isBeingStopped(pid: number): boolean {
  try {
    const masks = readFileSync(`/proc/${pid}/status`, 'latin1').matchAll(/^(?:SigPnd|ShdPnd):\s*\w*(\w{4})$/gm)
    return [...masks].some(([, low = '']) => (Number.parseInt(low, 16) & STOP_SIGNALS) !== 0)
  } catch {
    // It is in another namespace, or hidden from us. Better a needless EINTR than a Ctrl-C that does nothing.
    return true
  }
}

/** Whether a caller is neither root nor in a group. One whose groups cannot be read is taken to have none. */
export function isOutsider({ uid, gid, pid }: Caller, group: number): boolean {
  if (uid === 0 || gid === group) return false
  try {
    const groups = /^Groups:(.*)$/m.exec(readFileSync(`/proc/${pid}/status`, 'latin1'))?.[1] ?? ''
    return !groups.trim().split(/\s+/).includes(String(group))
  } catch {
    return true
  }
}

/** What a file loses by a caller's change. The kernel leaves it to us to tell who may keep a bare setgid bit. */
export function forfeitOf(caller: Caller, vfs: Vfs, id: number, dropSetIds: boolean): Forfeit {
  if (!dropSetIds || caller.uid === 0) return { dropSetIds }
  const { mode, gid } = vfs.getattr(id).attributes
  return { dropSetIds, dropSetgid: (mode & Mode.setgid) !== 0 && isOutsider(caller, gid) }
}
