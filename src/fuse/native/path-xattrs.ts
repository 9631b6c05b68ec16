import { MAX_XATTR_VALUE_BYTES } from '../../attribs/xattrs.js'
import { CidfsError, type Errno } from '../../errors.js'
import type { Name } from '../../unixfs/name.js'
import type { Vfs } from '../../vfs/vfs.js'
import type { Path, Paths } from './paths.js'
import type { Platform } from './platform.js'

/** The calls for extended attributes. `position` is macOS's offset into a resource fork, and otherwise 0. */
export class PathXattrs {
  readonly #vfs: Vfs
  readonly #paths: Paths
  readonly #platform: Platform

  constructor(vfs: Vfs, paths: Paths, platform: Platform) {
    this.#vfs = vfs
    this.#paths = paths
    this.#platform = platform
  }

  /** `room` is the size of the caller's buffer, and 0 when it asks for the size. Routine errnos are not thrown. */
  get(path: Path, name: Name, position: number, room: number): Promise<Buffer | Errno> {
    const stored = this.#platform.storedXattr(name)
    return this.#paths.at(path, async (id) => {
      if (!this.#vfs.supportsXattr(id, stored)) return 'ENOTSUP'
      const value = await this.#vfs.getxattr(id, stored)
      if (value === undefined) return 'ENODATA'
      const bytes = Buffer.from(value, 'latin1')
      if (room === 0) return bytes
      if (name === this.#platform.partialXattr) return bytes.subarray(position, position + room)
      return bytes.length > room ? 'ERANGE' : bytes
    })
  }

  list(path: Path, isRoot: boolean): Promise<Name[]> {
    return this.#paths.at(path, (id) =>
      this.#vfs
        .listxattr(id)
        .filter((stored) => isRoot || !stored.startsWith('trusted.'))
        .flatMap((stored) => this.#platform.shownXattr(stored) ?? []),
    )
  }

  set(path: Path, name: Name, value: Buffer, position: number, flags: number): Promise<void> {
    const stored = this.#platform.storedXattr(name)
    const { create, replace } = this.#platform.xattrFlags
    const mustBe = flags & create ? 'absent' : flags & replace ? 'present' : undefined
    return this.#paths.at(path, async (id) => {
      const part = value.toString('latin1')
      if (name !== this.#platform.partialXattr) {
        if (position !== 0) throw new CidfsError('EINVAL', 'only a resource fork can be written at a position')
        return this.#vfs.setxattr(id, stored, part, { mustBe })
      }
      if (position + part.length > MAX_XATTR_VALUE_BYTES) {
        throw new CidfsError('E2BIG', 'the resource fork is over the limit of 64 KiB')
      }
      const old = (await this.#vfs.getxattr(id, stored)) ?? ''
      const whole = old.slice(0, position).padEnd(position, '\0') + part + old.slice(position + part.length)
      return this.#vfs.setxattr(id, stored, whole, { mustBe })
    })
  }

  remove(path: Path, name: Name): Promise<void> {
    return this.#paths.at(path, (id) => this.#vfs.removexattr(id, this.#platform.storedXattr(name)))
  }
}
