// `cidfs REPO DIR -o OPTIONS`, the form in which mount(8) calls us for the type fuse.cidfs.
import { CidfsError } from '../errors.js'
import { canonicalMountPoint, probeMount } from '../fuse/mount-point.js'
import { mountAt, repoOf } from '../fuse/mount-table.js'

/** Those for mount(8) and systemd, and those that say what is so anyway. mount.fuse adds `suid` and `dev` unasked. */
const IGNORED = new Set([
  ...['defaults', 'auto', 'noauto', 'nofail', '_netdev', 'user', 'users', 'nouser', 'owner', 'group', 'comment'],
  ...['rw', 'suid', 'nosuid', 'dev', 'nodev', 'exec', 'async', 'default_permissions', 'silent', 'loud'],
  ...['atime', 'noatime', 'diratime', 'nodiratime', 'relatime', 'norelatime', 'lazytime', 'nolazytime'],
])
const RENAMED = new Map([
  ['ro', 'read-only'],
  ['noexec', 'forbid-exec'],
])

/** The flags of `cidfs mount` for mount options. What is no flag either is refused when they are parsed. */
export function flagsOf(options: readonly string[]): string[] {
  return options.flatMap((option) => {
    const [name = '', ...value] = option.split('=')
    if (name === '' || IGNORED.has(name) || /^x-/i.test(name)) return []
    const flag = RENAMED.get(name) ?? name.replaceAll('_', '-')
    const isForbidden = ['suid', 'dev'].some((right) => flag === `allow-${right}` && options.includes(`no${right}`))
    return isForbidden ? [] : [`--${flag}`, ...value].join('=')
  })
}

/** The words of the `cidfs mount` that does the same. Undefined if it is done already, as `mount -a` cannot tell. */
export async function wordsOfMount([source = '', directory = '', ...rest]: readonly string[]): Promise<
  string[] | undefined
> {
  const isList = (index: number): boolean => rest[index - 1] === '-o'
  const options = rest.flatMap((word, index) => (isList(index) ? word.split(',') : []))
  const others = rest.filter((word, index) => word !== '-o' && !isList(index))
  if (options.includes('remount')) {
    const cure = 'unmount it and mount it again (`mount -i -o remount,ro DIR` has the kernel refuse writes)'
    throw new CidfsError('ENOTSUP', `cannot remount ${directory}: its server reads its options once; ${cure}`)
  }
  const repo = repoOf({ source }) ?? source
  const flags = flagsOf(options)
  const at = await canonicalMountPoint(directory)
  const mounted = repoOf(mountAt(at) ?? { source: '' })
  const isSameRepo = mounted !== undefined && (await canonicalMountPoint(mounted)) === (await canonicalMountPoint(repo))
  if (isSameRepo && (await probeMount(at)) === 'alive') return undefined
  return ['mount', at, `--repo=${repo}`, '--daemon', '--as-helper', ...flags, ...others]
}
