// The container's root filesystem: an overlay, in a mount namespace that the host's other processes do not see.
import { closeSync, mkdirSync, openSync } from 'node:fs'
import { getSystemErrorName } from 'node:util'
import koffi from 'koffi'
import { Omissions, restoreAttributes } from '../../archive/local/restore-attributes.js'
import type { Attributes } from '../../attribs/attributes.js'
import { CidfsError, errnoOf } from '../../errors.js'
import { type Name, nameFromText } from '../../unixfs/name.js'
import type { Workspace } from '../workspace.js'
import type { IdSpace } from './user-namespace.js'

const CLONE_NEWNS = 0x20000
const MS = { noDev: 4, recursive: 0x4000, slave: 0x80000 }
const MNT_DETACH = 2
/** Whatever the kernel's defaults are, the upper directory then holds whole files under their own names. */
const PLAIN_UPPER = 'index=off,metacopy=off,redirect_dir=nofollow'

/** Returns the errno's name after a failure. */
function call(prototype: string, ...args: unknown[]): string | undefined {
  return koffi.load(null).func(prototype)(...args) === 0 ? undefined : getSystemErrorName(-koffi.errno())
}

const mount = (source: string | null, target: string, flags: number, data: string | null): string | undefined =>
  call(
    'int mount(const char *, const char *, const char *, unsigned long, const char *)',
    source,
    target,
    source,
    flags,
    data,
  )

/**
 * Moves the calling thread, and the processes that it starts from now on, to a mount namespace of their own. What they
 * mount goes when they do. Node's thread pool stays behind, so only synchronous calls see those mounts.
 */
export function isolateMounts(): void {
  const errno = call('int unshare(int)', CLONE_NEWNS) ?? mount(null, '/', MS.recursive | MS.slave, null)
  if (errno === undefined) return
  const cure = 'inside another container, this needs --privileged'
  throw new CidfsError(errnoOf({ code: errno }), `the system refuses a mount namespace (${errno}); ${cure}`)
}

export class Overlay {
  /** Where the image is to be mounted. */
  readonly lower: string
  readonly upper: string
  readonly merged: string
  /** The start of the names of the overlay's own extended attributes. */
  readonly xattrPrefix: Name
  readonly #workspace: Workspace
  readonly #ids: IdSpace

  constructor(workspace: Workspace, ids: IdSpace) {
    this.#workspace = workspace
    this.#ids = ids
    this.lower = workspace.path('lower')
    this.upper = workspace.path('upper')
    this.merged = workspace.path('rootfs')
    this.xattrPrefix = ids.isNested ? 'user.overlay.' : 'trusted.overlay.'
    for (const path of [this.lower, this.upper, this.merged, workspace.path('work')]) mkdirSync(path)
  }

  /** An overlay takes the attributes of its root from the upper directory, so that is given the image's. */
  mount(root: Attributes): void {
    const xattrs = new Map([...(root.xattrs ?? [])].filter(([name]) => !name.startsWith(this.xattrPrefix)))
    restoreAttributes(nameFromText(this.upper), { ...root, xattrs, path: [] }, true, new Omissions())

    // By a descriptor, since the repo's path may hold the commas and colons that part the options.
    const fd = openSync(this.#workspace.dir, 'r')
    const [lower, upper, work] = ['lower', 'upper', 'work'].map((name) => `/proc/self/fd/${fd}/${name}`)
    const options = `lowerdir=${lower},upperdir=${upper},workdir=${work},xino=on,${PLAIN_UPPER}${this.#ids.isNested ? ',userxattr' : ''}`
    // Nothing in it outlives a crash, so it need not be synced. Linux knows `volatile` from 5.10.
    const errno =
      mount('overlay', this.merged, MS.noDev, `${options},volatile`) && mount('overlay', this.merged, MS.noDev, options)
    closeSync(fd)
    if (errno === undefined) return
    const needs = `${this.#ids.isNested ? 'Linux 5.11, and ' : ''}a repo on a local filesystem such as ext4, XFS or Btrfs, not on another overlay`
    throw new CidfsError(errnoOf({ code: errno }), `the kernel refuses the overlay (${errno}); it needs ${needs}`)
  }

  /** Harmless if it is not mounted. */
  unmount(): void {
    call('int umount2(const char *, int)', this.merged, MNT_DETACH)
  }
}
