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
