// The life of a process that serves mounts.
import { CidfsError, type Log } from '../errors.js'
import { defaultDriver, loadDriver } from '../fuse/driver.js'
import { prepareMountPoint } from '../fuse/mount-point.js'
import { sourceFor } from '../fuse/mount-table.js'
import { parsePath } from '../unixfs/path.js'
import { Vfs } from '../vfs/vfs.js'
import type { Inode } from '../vfs/virtual.js'
import { collectPeriodically } from './auto-gc.js'
import { type ControlServer, call, listen } from './control.js'
import { tuneHeap } from './heap.js'
import { checkMountOptions, type MountOptions } from './mount-options.js'
import { MountSet } from './mount-set.js'
import { combinedRoot, frozenRoot, rootPointerOf, separateRoots, writableRoot } from './namespaces.js'
import { Owner } from './owner.js'
import { askOwner, ownerMethods, reachOwner } from './owner-methods.js'
import { followMfsPolicies } from './remote-pins.js'
import { Session } from './session.js'
import { ownerSocket, readerSocket } from './sockets.js'
import { type ServerStatus, statusOfTrees } from './status.js'

/** Mounts, calls `onReady`, and returns once everything is unmounted and committed. */
export async function serveMounts(
  options: MountOptions,
  log: Log,
  onReady: (status: ServerStatus) => void,
): Promise<void> {
  checkMountOptions(options)
  const path = options.root === undefined ? undefined : parsePath(options.root)
  // Only this schema shows the devices and capabilities that those flags ask to honour.
  const implied = options.allowSuid || options.allowDev ? 'maximal' : undefined
  const session = await Session.open({ ...options, attribs: options.attribs ?? implied }, log)
  const { ipfs, ipns, mfs } = session.settings.mounts
  const directories: string[] = []
  let owner: Owner | undefined
  let control: ControlServer | undefined
  let answered: Promise<void> | undefined
  let isDone!: () => void
  const done = new Promise<void>((resolve) => {
    isDone = resolve
  })

  const serve = async (roots: Inode[]): Promise<void> => {
    const mounts = new MountSet(log, async () => owner?.commitAll())
    const { lens } = session.treeOptions()
    const readOnly = owner === undefined || options.readOnly === true
    const driver = options.driver ?? defaultDriver()
    const status = (): ServerStatus => {
      const trees = owner ? statusOfTrees(owner) : []
      return { pid: process.pid, directories, root: options.root, driver, attribs: lens.schema, readOnly, trees }
    }
    const stopCollecting = collectPeriodically(
      session,
      () => owner?.collect() ?? askOwner(session, 'collect', undefined),
    )
    let stopPinning: (() => Promise<void>) | undefined
    await mounts.run({
      async start() {
        const mount = await loadDriver(driver)
        for (const [index, directory] of directories.entries()) {
          const squashTo = options.squashOwner ? lens.user : undefined
          const commitAll = owner?.commitAll.bind(owner)
          const vfs = new Vfs(roots[index] as Inode, { repo: session.repo, schema: lens.schema, squashTo, commitAll })
          owner?.views.add(vfs)
          const allowOther = options.allowOther ?? session.settings.mounts.allowOther
          const { allowSuid = false, allowDev = false } = options
          const source = sourceFor(session.repo.paths.dir)
          mounts.add(directory, await mount(vfs, { directory, source, readOnly, allowOther, allowSuid, allowDev, log }))
        }
        control = await listen((owner ? ownerSocket : readerSocket)(session.repo.paths), {
          ...(owner && ownerMethods(owner)),
          status: async () => status(),
          unmount: ({ force }: { force: boolean }) => mounts.unmount(force).then(() => done),
        })
        onReady(status())
        tuneHeap()
        owner?.publisher.start()
        stopPinning = owner && followMfsPolicies(session)
      },
      async stop() {
        answered = control?.close()
        await Promise.all([stopCollecting(), stopPinning?.()])
      },
    })
  }

  try {
    const writable = path && !options.readOnly ? await rootPointerOf(session, path) : undefined
    if (path === undefined || writable !== undefined) owner = await becomeOwner(session)
    for (const wanted of options.directory === undefined ? [ipfs, ipns, mfs] : [options.directory]) {
      directories.push(await prepareMountPoint(wanted, log))
    }
    if (owner && path && writable) await serve([await writableRoot(owner, writable, path)])
    else if (owner)
      await serve(directories.length > 1 ? await separateRoots(owner, directories) : [await combinedRoot(owner)])
    else if (path) await session.repo.blocks.withLease(async (hold) => serve([await frozenRoot(session, path, hold)]))
  } finally {
    await owner?.close()
    await session.close()
    // `unmount` is answered last, when the repo is free for the next mount.
    isDone()
    await answered
  }
}

async function becomeOwner(session: Session): Promise<Owner> {
  const reached = await reachOwner(session, (socket) => call<ServerStatus>(socket, 'status').catch(() => undefined))
  if (reached instanceof Owner) return reached
  const { pid, directories } = reached.result
  const cure = 'run `cidfs unmount` first, or use another --repo, or a read-only --root'
  throw new CidfsError(
    'EBUSY',
    `the repo ${session.repo.paths.dir} is busy: process ${pid} has it already mounted at ${directories.join(', ')}; ${cure}`,
  )
}
