import { writeFile } from 'node:fs/promises'
import { FileNode } from '../../mfs/file.js'
import { Node } from '../../mfs/node.js'
import type { Vfs } from '../../vfs/vfs.js'
import type { Driver } from '../driver.js'
import { mountAt } from '../mount-table.js'
import { unmountDirectory } from '../unmount.js'
import { connect } from './connect.js'
import type { Notices } from './notices.js'
import { PRUNE_SINCE_MINOR } from './protocol.js'
import { Server } from './server.js'

const READ_AHEAD_KIB = 4096

/** Speaks the protocol of linux/fuse.h on /dev/fuse. */
export const mountWithKernel: Driver = async (vfs, options) => {
  const { device, notices, ready } = new Server(await connect(options), vfs, options.log)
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
  vfs.table.onCrowded = (ids) => {
    if (minor >= PRUNE_SINCE_MINOR) void notices.prune(ids)
    // Dropping a name also detaches what is mounted on it, as a container's /etc/hosts is.
    else if (!options.allowDev && !options.allowSuid) dropNames(vfs, notices, ids)
  }
  // Only root can raise the kernel's read-ahead from 128 KiB.
  const readAhead = `/sys/class/bdi/${mountAt(options.directory)?.device}/read_ahead_kb`
  await writeFile(readAhead, String(READ_AHEAD_KIB), { flag: 'r+' }).catch(() => {})
  return { ended: device.ended, close: () => device.close() }
}

/** How older kernels are made to forget inodes. Directories are left alone, as one may be a working directory. */
function dropNames(vfs: Vfs, notices: Notices, ids: readonly number[]): void {
  const open = new Set(vfs.openFiles())
  for (const inode of ids.map((id) => vfs.table.get(id))) {
    if (!(inode instanceof Node) || inode.storedType === 'directory') continue
    if (inode instanceof FileNode && open.has(inode)) continue
    for (const { directory, name } of inode.places) {
      const parent = vfs.table.idOf(directory)
      if (parent !== undefined) void notices.dropEntry(parent, name)
    }
  }
}
