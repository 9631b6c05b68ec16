// Getting a mounted /dev/fuse descriptor: by mount(2) as root, and otherwise from the setuid helper.
import { once } from 'node:events'
import { closeSync } from 'node:fs'
import { text } from 'node:stream/consumers'
import { currentUser, TYPE_BITS } from '../../attribs/attributes.js'
import { CidfsError, errnoOf } from '../../errors.js'
import type { DriverOptions } from '../driver.js'
import { cureForRefusedMount, openFuseDevice } from '../fuse-device.js'
import { NOT_FOUND, startProgram } from '../programs.js'
import { lastErrnoName, MountFlag, mount, receiveDescriptor, socketPair } from './syscalls.js'

const COMM_FD = 3

export async function connect(options: DriverOptions): Promise<number> {
  const fd = openFuseDevice()
  const { uid, gid } = currentUser()
  if (uid !== 0) {
    closeSync(fd)
    return connectByHelper(options)
  }
  const flags =
    MountFlag.noAtime |
    (options.readOnly ? MountFlag.readOnly : 0) |
    (options.allowSuid ? 0 : MountFlag.noSuid) |
    (options.forbidExec ? MountFlag.noExec : 0) |
    (options.allowDev ? 0 : MountFlag.noDev)
  const identity = [`fd=${fd}`, `rootmode=${TYPE_BITS.directory.toString(8)}`, `user_id=${uid}`, `group_id=${gid}`]
  const data = [...identity, ...accessOptions(options)].join(',')
  if (mount(options.source, options.directory, 'fuse.cidfs', flags, data) === 0) return fd
  const errno = lastErrnoName()
  closeSync(fd)
  const cure = cureForRefusedMount(errno)
  throw new CidfsError(errnoOf({ code: errno }), `the kernel refused to mount ${options.directory} (${errno})${cure}`)
}

const accessOptions = ({ allowOther }: DriverOptions): string[] =>
  allowOther ? ['default_permissions', 'allow_other'] : ['default_permissions']

async function connectByHelper(options: DriverOptions): Promise<number> {
  const mountOptions = [`fsname=${options.source}`, 'subtype=cidfs', 'noatime', ...accessOptions(options)]
  if (options.readOnly) mountOptions.push('ro')
  if (options.forbidExec) mountOptions.push('noexec')
  const [ours, theirs] = socketPair()
  try {
    for (const program of ['fusermount3', 'fusermount']) {
      const command = [program, '-o', mountOptions.join(','), '--', options.directory] as const
      const helper = startProgram(command, ['ignore', 'ignore', 'pipe', theirs], { _FUSE_COMMFD: String(COMM_FD) })
      const complaint = helper.stderr ? text(helper.stderr) : ''
      const [status] = await once(helper, 'close')
      if (status === NOT_FOUND) continue
      const fd = receiveDescriptor(ours)
      if (fd !== undefined) return fd
      const reason = (await complaint).trim().split('\n')[0] || `${program} failed`
      throw new CidfsError('EPERM', `cannot mount ${options.directory}: ${reason}; \`cidfs doctor\` gives the cure`)
    }
    throw new CidfsError('ENOENT', 'mounting without root needs fusermount3; install the package fuse3')
  } finally {
    closeSync(ours)
    closeSync(theirs)
  }
}
