import { execFile } from 'node:child_process'
import type { Log } from '../errors.js'

/** Under a unit of `Type=notify`, tells systemd that the mount answers. Node has no Unix datagram sockets of its own. */
export function notifyReady(log: Log): void {
  if (!process.env.NOTIFY_SOCKET) return
  execFile('systemd-notify', ['--ready'], { cwd: '/' }, (error, _, stderr) => {
    if (error) log.warn(`cannot tell systemd that the mount is ready: ${stderr.trim() || error.message}`)
  })
}
