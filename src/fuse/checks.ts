// What a mount needs of the machine, for `cidfs doctor`. No check changes anything.
import { accessSync, closeSync, constants, existsSync, readFileSync, statSync } from 'node:fs'
import { release, userInfo } from 'node:os'
import { delimiter, join } from 'node:path'
import { messageOf } from '../errors.js'
import type { DriverName } from './driver.js'
import { APPARMOR_CURE, openFuseDevice } from './fuse-device.js'
import { probeMount, SILENCE_CURE } from './mount-point.js'
import { type MountRow, readMountTable, repoOf } from './mount-table.js'
import { searchPath } from './programs.js'

/** `cidfs doctor --json` prints these. A note is about something that the mount in question does not need. */
export interface Check {
  readonly name: string
  readonly status: 'ok' | 'note' | 'problem'
  readonly detail: string
  readonly cure?: string | undefined
}

export const passed = (name: string, detail: string): Check => ({ name, status: 'ok', detail })

export function failed(name: string, detail: string, cure: string | undefined, isNeeded = true): Check {
  return { name, status: isNeeded ? 'problem' : 'note', detail, cure }
}

/** Our errors give the fault, a semicolon, and the cure. */
export function failedWith(name: string, error: unknown, otherwise: string, isNeeded = true): Check {
  const message = messageOf(error)
  const cut = message.lastIndexOf('; ')
  return cut < 0
    ? failed(name, message, otherwise, isNeeded)
    : failed(name, message.slice(0, cut), message.slice(cut + 2), isNeeded)
}

/** Who asks, and where the system's files are. */
export interface Machine {
  readonly isRoot: boolean
  /** Whether the user database knows the user. */
  readonly hasName: boolean
  /** $PATH. */
  readonly programs: string
  /** Goes before every absolute path. */
  readonly prefix: string
}

export function thisMachine(): Machine {
  const machine = { isRoot: process.getuid?.() === 0, programs: searchPath(), prefix: '' }
  try {
    return { ...machine, hasName: userInfo().username !== '' }
  } catch {
    return { ...machine, hasName: false }
  }
}

const CAP_SYS_ADMIN = 1n << 21n
const SETUID_BIT = 0o4000
const OLDEST_LINUX = '5.4'
const OLDEST_MACFUSE = '5.3.1'
const MACFUSE_MANIFEST = '/Library/Filesystems/macfuse.fs/Contents/Info.plist'
const MACFUSE_LIBRARIES = ['/usr/local/lib/libfuse3.dylib', '/usr/local/lib/libfuse3.4.dylib']

function textOf({ prefix }: Machine, path: string): string {
  try {
    return readFileSync(prefix + path, 'latin1')
  } catch {
    return ''
  }
}

const isAtLeast = (version: string, oldest: string): boolean =>
  version.localeCompare(oldest, 'en', { numeric: true }) >= 0

export function checkDevice(): Check {
  try {
    closeSync(openFuseDevice())
    return passed('device', '/dev/fuse opens')
  } catch (error) {
    return failedWith('device', error, 'as root, run `modprobe fuse`')
  }
}

const appArmorProfile = (machine: Machine): string =>
  textOf(machine, '/proc/self/attr/apparmor/current') || textOf(machine, '/proc/self/attr/current')

/** Root mounts with its own capability, and everyone else with the one that the setuid helper gains. */
export function checkPrivilege(machine: Machine): Check {
  const status = textOf(machine, '/proc/self/status')
  const held = new RegExp(`^${machine.isRoot ? 'CapEff' : 'CapBnd'}:\\s*(\\w+)`, 'm').exec(status)?.[1]
  if (held !== undefined && (BigInt(`0x${held}`) & CAP_SYS_ADMIN) === 0n) {
    const cure = 'start the container with --cap-add SYS_ADMIN --device /dev/fuse'
    return failed('privilege', 'mounting needs CAP_SYS_ADMIN, which this process cannot have', cure)
  }
  if (
    /^(docker-default|cri-containerd\.apparmor\.d|containers-default\S*) \(enforce\)/.test(appArmorProfile(machine))
  ) {
    return failed('privilege', "the container's AppArmor profile denies mounting", APPARMOR_CURE)
  }
  if (!machine.isRoot && /^NoNewPrivs:\s*1/m.test(status)) {
    const cure = "turn off NoNewPrivileges in the systemd unit, or the container's no-new-privileges"
    return failed('privilege', 'this process may not gain rights, so fusermount3 cannot work', cure)
  }
  if (!machine.isRoot && !machine.hasName) {
    return failed('privilege', 'this user has no name, and fusermount3 needs one', 'add the user to /etc/passwd')
  }
  return passed('privilege', machine.isRoot ? 'root may mount' : 'setuid programs may mount')
}

export function checkHelper({ isRoot, programs }: Machine): Check {
  const isRunnable = (path: string): boolean => {
    try {
      accessSync(path, constants.X_OK)
      return true
    } catch {
      return false
    }
  }
  const folders = programs.split(delimiter).filter((folder) => folder !== '')
  const path = ['fusermount3', 'fusermount'].flatMap((name) => folders.map((at) => join(at, name))).find(isRunnable)
  if (path === undefined) {
    return failed(
      'fusermount3',
      'it is not on $PATH, and only root mounts without it',
      'install the package fuse3',
      !isRoot,
    )
  }
  const { uid, mode } = statSync(path)
  if (uid === 0 && mode & SETUID_BIT) return passed('fusermount3', path)
  const cure = `as root, run \`chown root ${path} && chmod u+s ${path}\``
  return failed('fusermount3', `${path} is not setuid root, so only root can mount`, cure, !isRoot)
}

export function checkAllowOther(machine: Machine, isWanted: boolean): Check {
  const name = 'user_allow_other'
  if (/^\s*user_allow_other\s*(#[^\n]*)?\n/m.test(textOf(machine, '/etc/fuse.conf')))
    return passed(name, 'set in /etc/fuse.conf')
  if (machine.isRoot) return passed(name, 'root does not need it')
  const cure = 'as root, add the line user_allow_other to /etc/fuse.conf'
  return failed(name, 'not set in /etc/fuse.conf, so --allow-other is refused', cure, isWanted)
}

export function checkMacfuse(machine: Machine): Check {
  const manifest = textOf(machine, MACFUSE_MANIFEST)
  const version = /<key>CFBundleShortVersionString<\/key>\s*<string>([\d.]+)/.exec(manifest)?.[1]
  const cure = `install macFUSE ${OLDEST_MACFUSE} or later from https://macfuse.github.io/, allow its extension in System Settings, and restart`
  if (manifest === '') return failed('macFUSE', 'it is not installed', cure)
  if (version !== undefined && !isAtLeast(version, OLDEST_MACFUSE))
    return failed('macFUSE', `version ${version} is too old`, cure)
  if (!MACFUSE_LIBRARIES.some((path) => existsSync(machine.prefix + path)))
    return failed('macFUSE', 'its libfuse 3 is missing', cure)
  return passed('macFUSE', version === undefined ? 'installed' : `version ${version}`)
}

export async function checkDriver(driver: DriverName, isWanted: boolean, kernel = release()): Promise<Check> {
  const name = `driver ${driver}`
  if (driver === 'kernel') {
    if (process.platform === 'linux' && isAtLeast(kernel, OLDEST_LINUX)) return passed(name, `Linux ${kernel}`)
    return failed(name, `it needs Linux ${OLDEST_LINUX} or later`, 'mount with --driver fuse-native', isWanted)
  }
  try {
    const library = await (await import('./native/load-library.js')).loadLibrary()
    return passed(name, `the package ${library.name} loads`)
  } catch (error) {
    return failedWith(name, error, 'unset it', isWanted)
  }
}

export async function checkMounts(repo: string): Promise<Check[]> {
  const rows = readMountTable().filter((row) => repoOf(row) === repo)
  const check = async ({ directory }: MountRow): Promise<Check> => {
    const state = await probeMount(directory)
    if (state === 'alive') return passed('mount', directory)
    if (state === 'dead') {
      return failed('mount', `the server of ${directory} is gone`, 'run `cidfs unmount` on it, or mount there again')
    }
    return failed('mount', `the server of ${directory} does not answer`, SILENCE_CURE)
  }
  return rows.length > 0 ? Promise.all(rows.map(check)) : [passed('mount', 'none of this repo, alive or dead')]
}
