// The `config.json` of the OCI runtime specification.
import { CidfsError } from '../../errors.js'
import type { Account, Invocation } from './process.js'
import type { IdSpace } from './user-namespace.js'
import type { Volume } from './volume.js'

export const NETWORKS = ['none', 'host'] as const
export type Network = (typeof NETWORKS)[number]

/** Docker's, without MKNOD. */
const CAPABILITIES = [
  ...['AUDIT_WRITE', 'CHOWN', 'DAC_OVERRIDE', 'FOWNER', 'FSETID', 'KILL', 'NET_BIND_SERVICE'],
  ...['SETFCAP', 'SETGID', 'SETPCAP', 'SETUID', 'SYS_CHROOT'],
]
/** They reach parts of the kernel that no namespace divides, and ask for no capability. */
const REFUSED_CALLS = [
  ...['add_key', 'keyctl', 'request_key', 'bpf', 'perf_event_open', 'userfaultfd', 'syslog'],
  ...['io_uring_setup', 'io_uring_enter', 'io_uring_register', 'open_by_handle_at'],
]
const ARCHITECTURES: Readonly<Record<string, string[]>> = {
  x64: ['SCMP_ARCH_X86_64', 'SCMP_ARCH_X86', 'SCMP_ARCH_X32'],
  arm64: ['SCMP_ARCH_AARCH64', 'SCMP_ARCH_ARM'],
}
const MASKED_PATHS = [
  ...['acpi', 'asound', 'kcore', 'keys', 'latency_stats', 'timer_list', 'timer_stats', 'sched_debug', 'scsi'].map(
    (name) => `/proc/${name}`,
  ),
  ...['/sys/firmware', '/sys/devices/virtual/powercap'],
]
const READ_ONLY_PATHS = ['/proc/bus', '/proc/fs', '/proc/irq', '/proc/sys', '/proc/sysrq-trigger']
const TTY_GROUP = 5

/** The directories of the root filesystem that the runtime mounts on. */
export const SYSTEM_MOUNT_POINTS = ['/proc', '/dev', '/sys']

export interface Container {
  readonly hostname: string
  readonly rootfs: string
  readonly invocation: Invocation
  readonly account: Account
  readonly terminal: boolean
  readonly network: Network
  readonly volumes: readonly Volume[]
  readonly ids: IdSpace
}

export function runtimeSpec(container: Container): unknown {
  const { hostname, rootfs, invocation, account, terminal, network, ids } = container
  const { uid, gid, home } = account
  if (!ids.hasUser(uid) || !ids.hasGroup(gid)) {
    const cure = 'give your account ranges in /etc/subuid and /etc/subgid and install newuidmap, or give --user 0'
    throw new CidfsError('EPERM', `it runs as ${uid}:${gid}, which this user namespace does not have; ${cure}`)
  }
  const isIsolated = network === 'none'
  // On the host's network, raw sockets would see all its traffic.
  const bounding = [...CAPABILITIES, ...(isIsolated ? ['NET_RAW'] : [])].map((name) => `CAP_${name}`)
  const held = uid === 0 ? bounding : []
  const env = new Map([['HOME', home], ['HOSTNAME', hostname], ...invocation.env])
  return {
    ociVersion: '1.0.2',
    hostname,
    root: { path: rootfs },
    process: {
      terminal,
      args: invocation.args,
      cwd: invocation.cwd,
      env: Array.from(env, ([name, value]) => `${name}=${value}`),
      user: { uid, gid, additionalGids: ids.isSingle ? [] : account.additionalGids.filter(ids.hasGroup) },
      capabilities: { bounding, effective: held, permitted: held },
    },
    mounts: mountsOf(container),
    linux: {
      namespaces: ['pid', 'mount', 'ipc', 'uts', ...(isIsolated ? ['network'] : [])].map((type) => ({ type })),
      // The runtime adds its usual few. In a user namespace, no device is more open than it is outside.
      resources: ids.isNested ? undefined : { devices: [{ allow: false, access: 'rwm' }] },
      maskedPaths: MASKED_PATHS,
      readonlyPaths: READ_ONLY_PATHS,
      seccomp: {
        defaultAction: 'SCMP_ACT_ALLOW',
        architectures: ARCHITECTURES[process.arch],
        syscalls: [{ names: REFUSED_CALLS, action: 'SCMP_ACT_ERRNO' }],
      },
    },
  }
}

function mountsOf({ network, volumes, ids }: Container): unknown[] {
  const mount = (destination: string, type: string, options: string, source = type) => {
    return { destination, type, source, options: options.split(',') }
  }
  const ttyGroup = ids.hasGroup(TTY_GROUP) ? `,gid=${TTY_GROUP}` : ''
  // Only the owner of a network namespace may mount a new sysfs.
  const mayMountSys = network === 'none' || !ids.isNested
  return [
    mount('/proc', 'proc', 'nosuid,noexec,nodev'),
    mount('/dev', 'tmpfs', 'nosuid,strictatime,mode=755,size=65536k'),
    mount('/dev/pts', 'devpts', `nosuid,noexec,newinstance,ptmxmode=0666,mode=0620${ttyGroup}`),
    mount('/dev/shm', 'tmpfs', 'nosuid,noexec,nodev,mode=1777,size=65536k'),
    mount('/dev/mqueue', 'mqueue', 'nosuid,noexec,nodev'),
    mayMountSys
      ? mount('/sys', 'sysfs', 'nosuid,noexec,nodev,ro')
      : mount('/sys', 'bind', 'rbind,nosuid,noexec,nodev,ro', '/sys'),
    // A volume inside another comes after it.
    ...volumes
      .toSorted((a, b) => a.destination.length - b.destination.length)
      .map(({ source, destination, isReadOnly }) =>
        mount(destination, 'bind', `rbind,${isReadOnly ? 'ro' : 'rw'}`, source),
      ),
  ]
}
