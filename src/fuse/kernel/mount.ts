import { writeFile } from 'node:fs/promises'
import type { Driver } from '../driver.js'
import { mountAt } from '../mount-table.js'
import { unmountDirectory } from '../unmount.js'
import { connect } from './connect.js'
import { PRUNE_SINCE_MINOR } from './protocol.js'
import { Server } from './server.js'
import { Shedder } from './shedding.js'

export const READ_AHEAD_KIB = 4096

/** Speaks the protocol of linux/fuse.h on /dev/fuse. */
export const mountWithKernel: Driver = async (vfs, options) => {
  const server = new Server(await connect(options), vfs, options)
  const { device, notices, ready } = server
  let minor: number
  try {
    minor = await ready
  } catch (error) {
    await device.close()
    await unmountDirectory(options.directory, { detach: true })
    throw error
  }
  vfs.onEntryChanged = async (directory, name) => {
    await notices.dropEntry(directory, name)
    await notices.dropInode(directory)
  }
  vfs.onAttributesChanged = (id) => notices.expireAttributes(id)
  const shedder = new Shedder(vfs.table, server, {
    canPrune: minor >= PRUNE_SINCE_MINOR,
    isContainerRoot: options.allowDev || options.allowSuid,
    log: options.log,
  })
  vfs.table.onCrowded = () => shedder.noteCrowded()
  vfs.pickInUse = (ids) => shedder.pickInUse(ids)
  // Only root can raise the kernel's read-ahead from 128 KiB.
  const readAhead = `/sys/class/bdi/${mountAt(options.directory)?.device}/read_ahead_kb`
  await writeFile(readAhead, String(READ_AHEAD_KIB), { flag: 'r+' }).catch(() => {})
  return {
    ended: device.ended,
    requests: () => server.requests(),
    flush: () => server.flush(),
    close: () => device.close(),
  }
}
