import { type Log, messageOf } from '../errors.js'
import { runProgram } from '../fuse/programs.js'

const PATIENCE_MS = 60_000

/** Under a unit of `Type=notify`, tells systemd that the mount answers. Node has no Unix datagram sockets of its own. */
export async function notifyReady(log: Log): Promise<void> {
  if (!process.env.NOTIFY_SOCKET) return
  const { status, complaint } = await runProgram(['systemd-notify', '--ready'], PATIENCE_MS).catch((error) => ({
    status: undefined,
    complaint: messageOf(error),
  }))
  if (status !== 0) log.warn(`cannot tell systemd that the mount is ready: ${complaint}`)
}
