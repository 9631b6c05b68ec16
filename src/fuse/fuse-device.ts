import { openSync } from 'node:fs'
import { CidfsError, errnoOf } from '../errors.js'

/** Opens Linux's /dev/fuse, or says why it cannot be. */
export function openFuseDevice(): number {
  try {
    return openSync('/dev/fuse', 'r+')
  } catch (cause) {
    const errno = errnoOf(cause)
    const message =
      errno === 'EACCES' || errno === 'EPERM'
        ? 'permission denied on /dev/fuse; as root, run `chmod 666 /dev/fuse` (in a container, pass --device /dev/fuse)'
        : 'there is no working /dev/fuse; as root, run `modprobe fuse` (in a container, pass --device /dev/fuse)'
    throw new CidfsError(errno, message, { cause })
  }
}

export const APPARMOR_CURE = 'start the container with --security-opt apparmor=unconfined'

/** What to add to the message when mount(2) fails with this errno. */
export function cureForRefusedMount(errno: string): string {
  if (errno === 'EPERM') return '; a container needs --cap-add SYS_ADMIN --device /dev/fuse'
  return errno === 'EACCES' ? `; AppArmor or SELinux may forbid it: under Docker, ${APPARMOR_CURE}` : ''
}
