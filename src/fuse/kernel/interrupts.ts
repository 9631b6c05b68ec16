import { readFileSync } from 'node:fs'
import { constants } from 'node:os'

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
