// The life of a process that serves mounts.
import { setTimeout as sleep } from 'node:timers/promises'
import { CidfsError, errnoOf, type Log, messageOf } from '../errors.js'
import { defaultDriver, loadDriver } from '../fuse/driver.js'
import { prepareMountPoint } from '../fuse/mount-point.js'
import { sourceFor } from '../fuse/mount-table.js'
import { type ControlServer, call, listen, type Methods } from '../session/control.js'
import { Owner } from '../session/owner.js'
import { ownerMethods, reachOwner } from '../session/owner-methods.js'
import { Session } from '../session/session.js'
import { ownerSocket, readerSocket } from '../session/sockets.js'
import { statsOfServer } from '../session/stats.js'
import { type ServerStatus, statusOfTrees } from '../session/status.js'
import { Vfs } from '../vfs/vfs.js'
import type { Inode } from '../vfs/virtual.js'
import { collectWhenNeeded } from './auto-gc.js'
import { outliveFaults } from './faults.js'
import { tuneHeap } from './heap.js'
import { followMfsPolicies } from './mfs-policies.js'
import { checkMountOptions, type MountOptions } from './mount-options.js'
import { MountSet } from './mount-set.js'
import { combinedRoot, frozenRoot, parseRoot, rootPointerOf, separateRoots, writableRoot } from './namespaces.js'
import { refuseOwnFiles } from './own-files.js'
import { startSharing } from './sharing.js'

type OnReady = (status: ServerStatus) => void

/** How long a command that owns the repo is waited for. It may be stopped, and never let go. */
const OWNER_PATIENCE_MS = 120_000
/** How long an unmount waits for what commands have asked of it. */
const COMMAND_PATIENCE_MS = 60_000

/** Mounts, calls `onReady`, and returns once everything is unmounted and committed. */
export async function serveMounts(options: MountOptions, log: Log, onReady: OnReady): Promise<void> {
  checkMountOptions(options)
  // Only `maximal` shows the devices and capabilities that these flags are for.
  const attribs = options.attribs ?? (options.allowDev || options.allowSuid ? 'maximal' : undefined)
  if (options.directory !== undefined) await refuseOwnFiles([options.directory], options)
  const server = new MountServer(await Session.open({ ...options, attribs }, log), options, onReady)
  await server.run().finally(() => server.close())
}

class MountServer {
  readonly #session: Session
  readonly #options: MountOptions
  readonly #onReady: OnReady
  readonly #directories: string[] = []
  /** Undefined for a read-only --root, of which there may be many. */
  #owner: Owner | undefined
  #control: ControlServer | undefined
  readonly #commands = new Set<Promise<unknown>>()
  #answered: Promise<void> | undefined
  #onClosed!: () => void
  readonly #closed = new Promise<void>((resolve) => {
    this.#onClosed = resolve
  })

  constructor(session: Session, options: MountOptions, onReady: OnReady) {
    this.#session = session
    this.#options = options
    this.#onReady = onReady
  }

  async run(): Promise<void> {
    const session = this.#session
    const { root, directory, readOnly } = this.#options
    const path = root === undefined ? undefined : parseRoot(root)
    const writable = path && !readOnly ? await rootPointerOf(session, path) : undefined
    if (path === undefined || writable !== undefined) this.#owner = await becomeOwner(session)
    const { ipfs, ipns, mfs } = session.settings.mounts
    const wanted = directory === undefined ? [ipfs, ipns, mfs] : [directory]
    await refuseOwnFiles(wanted, this.#options, session.settings.network.kubo)
    for (const one of wanted) this.#directories.push(await prepareMountPoint(one, session.log))

    const owner = this.#owner
    if (owner && path && writable) return this.#serve([await writableRoot(owner, writable, path)])
    if (owner && directory === undefined) return this.#serve(await separateRoots(owner, this.#directories))
    if (owner) return this.#serve([await combinedRoot(owner)])
    if (path)
      await session.repo.blocks.withLease(async (hold) =>
        this.#serve([await frozenRoot(session, path, (cid) => hold(cid, 'reading'))]),
      )
  }

  async close(): Promise<void> {
    // All is saved by now, so a full disk is no reason to keep `unmount` waiting.
    const report = (error: unknown): void => this.#session.log.warn(`while closing the repo: ${messageOf(error)}`)
    await this.#owner?.close().catch(report)
    await this.#session.close().catch(report)
    // `unmount` is answered last, when the repo is free for the next mount.
    this.#onClosed()
    await this.#answered
  }

  /** One root for each directory. */
  async #serve(roots: readonly Inode[]): Promise<void> {
    const session = this.#session
    const owner = this.#owner
    const mounts = new MountSet(session.log, owner)
    outliveFaults(session.log, async () => owner?.syncAll())
    const stops = [collectWhenNeeded(session, owner)]
    if (!this.#options.isPrivate) stops.push(await startSharing(session))
    await mounts.run({
      start: async () => {
        for (const [index, directory] of this.#directories.entries()) {
          await this.#mount(mounts, directory, roots[index] as Inode)
        }
        if (!this.#options.isPrivate) this.#control = await this.#listen(mounts)
        // The directory that it was started in is free to be removed or unmounted.
        process.chdir('/')
        this.#onReady(this.#status())
        tuneHeap()
        owner?.publisher.start()
        if (owner) stops.push(followMfsPolicies(session))
      },
      stop: async () => {
        this.#answered = this.#control?.close()
        // A command that is still under way after that fails.
        await Promise.race([Promise.allSettled(this.#commands), sleep(COMMAND_PATIENCE_MS, 0, { ref: false })])
        await Promise.all(stops.map((stop) => stop()))
      },
    })
  }

  #listen(mounts: MountSet): Promise<ControlServer> {
    const owner = this.#owner
    return listen((owner ? ownerSocket : readerSocket)(this.#session.repo.paths), {
      ...(owner && this.#tracking({ ...ownerMethods(owner) })),
      status: async () => this.#status(),
      stats: async () => statsOfServer(this.#session, owner, mounts.requests()),
      unmount: ({ force }: { force: boolean }) => mounts.unmount(force).then(() => this.#closed),
    })
  }

  #tracking(methods: Methods): Methods {
    const tracked = Object.entries(methods).map(([name, run]) => [
      name,
      (argument: never): Promise<unknown> => {
        const running: Promise<unknown> = Promise.resolve(argument)
          .then(run)
          .finally(() => this.#commands.delete(running))
        this.#commands.add(running)
        return running
      },
    ])
    return Object.fromEntries(tracked)
  }

  async #mount(mounts: MountSet, directory: string, root: Inode): Promise<void> {
    const { repo, settings, log } = this.#session
    const { squashOwner, allowOther = settings.mounts.allowOther, allowSuid = false, allowDev = false } = this.#options
    const { forbidExec, writeback, strictOpen, inode32 } = this.#options
    const { driver, readOnly, attribs: schema } = this.#status()
    const owner = this.#owner
    const squashTo = squashOwner ? this.#session.treeOptions().lens.user : undefined
    const vfs = new Vfs(root, {
      repo,
      schema,
      squashTo,
      inode32,
      commitAll: owner?.commitAll.bind(owner),
      handOverAll: owner?.handOverAll.bind(owner),
    })
    owner?.views.add(vfs)
    const mount = await loadDriver(driver)
    const source = sourceFor(repo.paths.dir)
    const flags = { readOnly, allowOther, allowSuid, allowDev, forbidExec, writeback, strictOpen }
    mounts.add(directory, await mount(vfs, { directory, source, log, ...flags }))
  }

  #status(): ServerStatus {
    const owner = this.#owner
    const { root, driver = defaultDriver(), readOnly = false } = this.#options
    return {
      pid: process.pid,
      directories: this.#directories,
      root,
      driver,
      attribs: this.#session.treeOptions().lens.schema,
      readOnly: readOnly || owner === undefined,
      trees: owner ? statusOfTrees(owner) : [],
    }
  }
}

async function becomeOwner(session: Session): Promise<Owner> {
  const busy = `the repo ${session.repo.paths.dir} is busy`
  const deadline = performance.now() + OWNER_PATIENCE_MS
  const reached = await reachOwner(session, async (socket) => {
    if (performance.now() > deadline) {
      throw new CidfsError('EBUSY', `${busy}: another cidfs command holds it; let that finish, or end it`)
    }
    return call<ServerStatus>(socket, 'status').catch((error) => {
      if (errnoOf(error) === 'ETIMEDOUT') throw new CidfsError('EBUSY', `${busy}: ${messageOf(error)}`)
      return undefined
    })
  })
  if (reached instanceof Owner) return reached
  const { pid, directories } = reached.result
  const cure = 'run `cidfs unmount` first, or use another --repo, or a read-only --root'
  throw new CidfsError('EBUSY', `${busy}: process ${pid} has it already mounted at ${directories.join(', ')}; ${cure}`)
}
