// Directories in the repo for a container's changes, or for an archive on its way in or out.
import { execFile } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import {
  closeSync,
  existsSync,
  fchmodSync,
  fstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs'
import { rm } from 'node:fs/promises'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { errnoOf, type Log, messageOf } from '../errors.js'
import { tryOpenLocked } from '../repo/file-lock.js'
import type { RepoPaths } from '../repo/paths.js'

const UNDO_FILE = 'undo.json'
/** The sticky bit, which can be set on a full disk. */
const KEPT_MODE = 0o1000
const UNDO_TIMEOUT_MS = 20_000
const run = promisify(execFile)

/** Only its owner can enter it. Its process keeps it locked, and once that has died the next one removes it. */
export class Workspace {
  readonly id: string
  readonly dir: string
  readonly #lock: number
  readonly #log: Log

  /** Runs `use` in a new one, which is removed afterwards. */
  static async use<T>(paths: RepoPaths, log: Log, use: (workspace: Workspace) => Promise<T>): Promise<T> {
    const parent = join(paths.dir, 'work')
    mkdirSync(parent, { recursive: true, mode: 0o700 })
    for (const id of readdirSync(parent)) {
      const abandoned = Workspace.#tryLock(parent, id, log)
      if (abandoned !== undefined) await abandoned.#remove()
    }
    let workspace: Workspace | undefined
    // Another process may take it for abandoned, between its creation and its lock.
    while (workspace === undefined) {
      const id = randomBytes(6).toString('hex')
      mkdirSync(join(parent, id), 0o700)
      workspace = Workspace.#tryLock(parent, id, log)
    }
    try {
      return await use(workspace)
    } finally {
      await workspace.#remove()
    }
  }

  static #tryLock(parent: string, id: string, log: Log): Workspace | undefined {
    try {
      const lock = tryOpenLocked(join(parent, id), 'exclusive', 'r')
      if (lock === undefined) return undefined
      if (fstatSync(lock).nlink > 0) return new Workspace(join(parent, id), id, lock, log)
      closeSync(lock)
    } catch (error) {
      if (errnoOf(error) !== 'ENOENT') throw error
    }
    return undefined
  }

  private constructor(dir: string, id: string, lock: number, log: Log) {
    this.dir = dir
    this.id = id
    this.#lock = lock
    this.#log = log
  }

  path(...names: string[]): string {
    return join(this.dir, ...names)
  }

  /** Names a command that must run before the directory is removed, by whichever process does that. */
  setUndo(command: readonly string[] | undefined): void {
    if (command === undefined) rmSync(this.path(UNDO_FILE), { force: true })
    else writeFileSync(this.path(UNDO_FILE), JSON.stringify(command))
  }

  /** While it holds the only copy of someone's work, no process removes it, whether this one fails or is killed. */
  setKept(isKept: boolean): void {
    fchmodSync(this.#lock, isKept ? 0o700 | KEPT_MODE : 0o700)
  }

  async #remove(): Promise<void> {
    try {
      if (existsSync(this.path(UNDO_FILE))) await this.#undo()
      if (fstatSync(this.#lock).mode & KEPT_MODE)
        return this.#log.warn(`${this.dir} holds changes that were not stored; remove it when you no longer need them`)
      // A container can make paths too long for anything but rm(1).
      await rm(this.dir, { recursive: true, force: true }).catch(() => run('rm', ['-rf', '--', this.dir]))
    } catch (error) {
      this.#log.warn(`cannot remove ${this.dir}: ${messageOf(error).split('\n')[1] ?? messageOf(error)}`)
    } finally {
      closeSync(this.#lock)
    }
  }

  async #undo(): Promise<void> {
    try {
      const [program, ...args] = JSON.parse(readFileSync(this.path(UNDO_FILE), 'utf8')) as string[]
      await run(program as string, args, { timeout: UNDO_TIMEOUT_MS, killSignal: 'SIGKILL' })
    } catch (error) {
      this.#log.debug(`clearing up ${this.dir}: ${messageOf(error)}`)
    }
  }
}
