// Running an image, and storing what the container changed.
import { CidfsError, during, type Log } from '../errors.js'
import { formatPlatform, hostPlatform } from '../images/platform.js'
import { Changes } from '../images/run/changes.js'
import { isolateMounts, Overlay } from '../images/run/overlay.js'
import { accountOf, invocationOf, type ProcessOptions } from '../images/run/process.js'
import { RootFiles } from '../images/run/root-files.js'
import { FORWARDED_SIGNALS, findRuntime, Runtime, statusOfSignal } from '../images/run/runtime.js'
import { type Container, type Network, runtimeSpec } from '../images/run/runtime-spec.js'
import { buildScaffold, planScaffold } from '../images/run/scaffold.js'
import { currentIdSpace } from '../images/run/user-namespace.js'
import { parseVolume, type Volume } from '../images/run/volume.js'
import { WarmUp } from '../images/run/warm-up.js'
import { loadImage, putImage, type StoredImage } from '../images/stored/image-tree.js'
import { checkImageName, nameImage } from '../images/stored/names.js'
import { Workspace } from '../images/workspace.js'
import { type Cid, formatCid } from '../ipld/cid.js'
import { mountForCaller, startSpare } from '../serve/background.js'
import type { Session, SessionOptions } from '../session/session.js'
import { nameFromText } from '../unixfs/name.js'
import { loadNode } from '../unixfs/node.js'
import { withImage } from './stored-image.js'

export interface RunOptions extends ProcessOptions {
  /** `LOCAL:PATH[:ro]`. */
  readonly volumes?: readonly string[] | undefined
  readonly network?: Network | undefined
  /** By default runc, or else crun. */
  readonly runtime?: string | undefined
  /** The name under which to store the result, whatever the exit status. */
  readonly commit?: string | undefined
  /** Those of the session, for the process that serves the image. */
  readonly sessionOptions: SessionOptions
  readonly verbose?: boolean | undefined
}

export interface Ran {
  readonly status: number
  readonly committed?: Cid | undefined
}

/**
 * Needs root, if only of a user namespace. It takes over the process: its standard streams go to the container, its
 * signals too, and it stays in a mount namespace of its own.
 */
export async function runImage(openSession: () => Promise<Session>, text: string, options: RunOptions): Promise<Ran> {
  if (options.commit !== undefined) checkImageName(options.commit)
  const volumes = (options.volumes ?? []).map(parseVolume)
  const program = findRuntime(options.runtime)
  isolateMounts()
  startSpare()
  const session = await openSession()
  return withImage(session, text, (cid) =>
    Workspace.use(session.repo.paths, session.log, (workspace) =>
      new Run(session, workspace, new Runtime(program, workspace), { ...options, volumes }).run(cid),
    ).catch((error) => {
      throw during(`cannot run ${JSON.stringify(text)}`, error)
    }),
  )
}

type Settings = Omit<RunOptions, 'volumes'> & { readonly volumes: readonly Volume[] }

class Run {
  readonly #session: Session
  readonly #workspace: Workspace
  readonly #runtime: Runtime
  readonly #options: Settings
  readonly #ids = currentIdSpace()
  readonly #overlay: Overlay
  /** Aborted, with the signal as its reason, by one that comes while no container runs. */
  readonly #interrupt = new AbortController()
  #lower: ReturnType<typeof mountForCaller> | undefined

  constructor(session: Session, workspace: Workspace, runtime: Runtime, options: Settings) {
    this.#session = session
    this.#workspace = workspace
    this.#runtime = runtime
    this.#options = options
    this.#overlay = new Overlay(workspace, this.#ids)
  }

  async run(cid: Cid): Promise<Ran> {
    const { signal: interrupted } = this.#interrupt
    const onSignal = (signal: NodeJS.Signals): void => {
      if (this.#runtime.isRunning) void this.#runtime.signal(signal)
      else if (interrupted.aborted) process.exit(statusOfSignal(signal))
      else this.#interrupt.abort(signal)
    }
    for (const signal of FORWARDED_SIGNALS) process.on(signal, onSignal)
    try {
      const prepared = await this.#prepare(cid).catch((error) => {
        if (!interrupted.aborted) throw error
      })
      if (prepared === undefined || interrupted.aborted) return { status: statusOfSignal(interrupted.reason) }
      const { image, container, changes } = prepared
      const status = await this.#runtime.run(runtimeSpec(container), container.terminal)
      if (changes === undefined) return { status }
      this.#workspace.setKept(true)
      const committed = await this.#commit(image, container, changes).catch((error) => {
        const where = `its changes could not be stored, and are left in ${this.#overlay.upper}`
        throw during(`it ended with status ${status}, and ${where}`, error)
      })
      this.#workspace.setKept(false)
      return { status, committed }
    } finally {
      this.#overlay.unmount()
      await this.#lower?.then(
        (lower) => lower.stop(),
        () => {},
      )
      for (const signal of FORWARDED_SIGNALS) process.off(signal, onSignal)
    }
  }

  /** The mount starts, and the first files are fetched, while the config is still on its way. */
  async #prepare(cid: Cid): Promise<{ image: StoredImage; container: Container; changes: Changes | undefined }> {
    const session = this.#session
    const { user, terminal = false, network = 'none', volumes, commit } = this.#options
    const dag = session.dag.withSignal(this.#interrupt.signal)
    let files!: RootFiles
    let warmUp!: WarmUp
    const image = await loadImage(dag, cid, (rootfs) => {
      files = new RootFiles(dag, rootfs)
      warmUp = new WarmUp(files)
      this.#mountLower(rootfs)
    })
    checkPlatform(image, session.log)
    const invocation = invocationOf(image.config, this.#options)
    const basics = { hostname: this.#workspace.id, invocation, network, volumes }
    const [account, props, { attributes }] = await Promise.all([
      accountOf(files, user ?? image.config.config?.User ?? ''),
      planScaffold(files, basics),
      files.resolve('/'),
      warmUp.include(invocation.args.map(nameFromText), nameFromText(invocation.env.get('PATH') ?? '').split(':')),
    ])
    this.#interrupt.signal.throwIfAborted()
    if (attributes?.type !== 'directory') throw new CidfsError('ENOTDIR', 'its rootfs is not a directory')
    const { sync } = session.repo.blocks
    // Until it is synced, the mount would fetch it all again. If there is no room, that is what it does.
    await Promise.all([this.#lower, sync().catch(() => {})])
    this.#overlay.mount(attributes)
    buildScaffold(this.#overlay.merged, props)
    const changes =
      commit === undefined ? undefined : await Changes.watch({ ...session.treeOptions('maximal'), sync }, this.#overlay)
    return { image, changes, container: { ...basics, account, terminal, rootfs: this.#overlay.merged, ids: this.#ids } }
  }

  /** With neither setuid nor devices. The overlay has flags of its own, which allow the first. */
  #mountLower(rootfs: Cid): void {
    const { sessionOptions, verbose } = this.#options
    const where = { directory: this.#overlay.lower, root: `/ipfs/${formatCid(rootfs)}` }
    const how = { attribs: 'maximal', readOnly: true, allowOther: true, squashOwner: this.#ids.isSingle } as const
    this.#lower = mountForCaller({ ...sessionOptions, ...where, ...how }, this.#session.log, verbose)
    // It is awaited later.
    this.#lower.catch(() => {})
  }

  async #commit(image: StoredImage, { invocation }: Container, changes: Changes): Promise<Cid> {
    const { repo, dag } = this.#session
    const tree = this.#session.treeOptions('maximal')
    const rootfs = await changes.applyTo(image.rootfs.cid, this.#ids.isSingle)
    const parent = image.cid ?? (await putImage(tree, { config: hostPlatform(), rootfs: image.rootfs.cid }))
    // The list of layers described the import, and `export` writes its own.
    const { rootfs: _, ...config } = image.cid ? image.config : { ...image.config, ...hostPlatform() }
    const history = [...(config.history ?? []), { created_by: invocation.args.join(' ') }]
    const cid =
      rootfs === image.rootfs.cid ? parent : await putImage(tree, { config: { ...config, history }, rootfs, parent })
    const note = {
      rootfs: formatCid(rootfs),
      platform: formatPlatform(config),
      size: (await loadNode(dag, rootfs)).tsize,
    }
    await nameImage(repo, this.#options.commit as string, cid, note)
    return cid
  }
}

function checkPlatform({ config }: StoredImage, log: Log): void {
  const host = hostPlatform()
  if (config.os && config.os !== host.os) throw new CidfsError('ENOTSUP', `it is for ${formatPlatform(config)}`)
  if (config.architecture && config.architecture !== host.architecture) {
    log.warn(`the image is for ${formatPlatform(config)}, and this machine is ${formatPlatform(host)}`)
  }
}
