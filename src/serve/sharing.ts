// Runs the repo's own peer for as long as a mount or a gateway does, and keeps its offer up to date.
import { closeSync, type FSWatcher, mkdirSync, watch } from 'node:fs'
import { messageOf } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import { coalesce } from '../ipld/scheduling.js'
import { multihashOfName } from '../names/name.js'
import { treeRootOf } from '../names/own-records.js'
import type { SignedName } from '../peer/contract.js'
import { peerFiles } from '../peer/files.js'
import type { Peer } from '../peer/peer.js'
import { SharedBlocks } from '../peer/shared-blocks.js'
import { tryOpenLocked } from '../repo/file-lock.js'
import { type ControlServer, listen } from '../session/control.js'
import { peerIdentity, type SharingMethods } from '../session/repo-peer.js'
import type { Session } from '../session/session.js'

/** For what no watch reports: another process letting go of the peer, a Kubo stopping, and blocks being fetched. */
const POLL_MS = 5000

/** Never rejects, and starts the peer only if something is shared. Returns the function that stops serving. */
export async function startSharing(session: Session): Promise<() => Promise<void>> {
  const { peer } = session
  if (peer === undefined) return async () => {}
  const sharing = new Sharing(session, peer)
  await sharing.start()
  return () => sharing.stop()
}

class Sharing {
  readonly #session: Session
  readonly #peer: Peer
  readonly #blocks: SharedBlocks
  #lock: number | undefined
  #control: ControlServer | undefined
  #watchers: FSWatcher[] = []
  #timer: NodeJS.Timeout | undefined
  /** The records that the peer was last given. Undefined if it has yet to be told of a change. */
  #announced: string | undefined
  #lastWarning = ''
  #isStopped = false

  constructor(session: Session, peer: Peer) {
    this.#session = session
    this.#peer = peer
    this.#blocks = new SharedBlocks(session.repo.blocks, session.log)
  }

  async start(): Promise<void> {
    await this.#claim().catch((error) => this.#warn(error))
    this.#timer = setInterval(this.#poll, POLL_MS).unref()
    this.#poll()
  }

  /** The peer's process lasts until the session closes, for the last record to be sent. */
  async stop(): Promise<void> {
    this.#isStopped = true
    clearInterval(this.#timer)
    for (const watcher of this.#watchers) watcher.close()
    this.#blocks.close()
    await this.#claim().catch(() => {})
    // A caller that waits for the peer to start must not hold up an unmount.
    void this.#control?.close()
    const lock = this.#lock
    if (lock !== undefined) void this.#peer.closed.then(() => closeSync(lock))
  }

  readonly #poll = (): void => {
    const refresh = async (): Promise<unknown> => (await this.#claim()) && this.#refresh()
    refresh().catch((error) => this.#warn(error))
  }

  /** Whether this process is the one that runs the repo's peer. */
  readonly #claim = coalesce(async (): Promise<boolean> => {
    if (this.#isStopped) return false
    if (this.#control !== undefined) return true
    const { repo } = this.#session
    const files = peerFiles(repo.paths.dir)
    mkdirSync(files.dir, { recursive: true, mode: 0o700 })
    this.#lock ??= tryOpenLocked(files.lock, 'exclusive')
    if (this.#lock === undefined) return false
    await this.#peer.reside({ identity: async () => (await peerIdentity(repo)).key, offer: this.#blocks })
    this.#control = await listen(files.socket, { ...this.#methods() })
    for (const directory of [repo.paths.shares, repo.paths.roots, repo.paths.published]) {
      try {
        this.#watchers.push(watch(directory, { persistent: false }, this.#poll).on('error', () => {}))
      } catch (error) {
        this.#session.log.debug(`changes to what is shared will be noticed late: ${messageOf(error)}`)
      }
    }
    return true
  })

  #methods(): SharingMethods {
    const { remotes } = this.#session
    const peer = this.#peer
    return {
      refresh: () => this.#refresh().then(() => remotes.usesPeer || null),
      addresses: async () => (remotes.usesPeer ? peer.call('addresses', undefined) : null),
      connected: async () => (peer.isRunning ? peer.call('connected', undefined) : remotes.usesPeer ? [] : null),
    }
  }

  readonly #refresh = coalesce(async (): Promise<void> => {
    if (this.#isStopped) return
    const isOn = this.#session.remotes.usesPeer
    const roots = isOn ? this.#roots() : []
    const records = isOn ? await this.#records() : []
    if (await this.#blocks.update(roots)) this.#announced = undefined
    const signed = records.map(({ record }) => record.toString('base64')).join()
    if (signed === this.#announced || this.#isStopped) return
    await this.#peer.announce({ roots, entries: await this.#blocks.entries(), records })
    this.#announced = signed
  })

  /** All that may leave this machine. What cannot be read is not served. */
  #roots(): Cid[] {
    const { repo, names } = this.#session
    const readers = [
      () => repo.shares.list().map(({ cid }) => cid),
      ...names.keys.labels().map((label) => () => repo.roots.get(treeRootOf(label)) ?? []),
    ]
    return readers.flatMap((read) => {
      try {
        return read()
      } catch (error) {
        this.#warn(error)
        return []
      }
    })
  }

  async #records(): Promise<SignedName[]> {
    const { keys, own } = this.#session.names
    const recordOf = async (label: string): Promise<SignedName[]> => {
      const publication = own.get(label)
      if (publication === undefined || Date.parse(publication.expiresAt) <= Date.now()) return []
      const { name } = await keys.describe(label)
      return [{ name: multihashOfName(name), record: Buffer.from(publication.record, 'base64') }]
    }
    // The publisher reports a key or a record that is damaged.
    return (await Promise.all(keys.labels().map((label) => recordOf(label).catch(() => [])))).flat()
  }

  #warn(error: unknown): void {
    const warning = `cannot serve what is shared: ${messageOf(error)}`
    if (warning !== this.#lastWarning && !this.#isStopped) this.#session.log.warn(warning)
    this.#lastWarning = warning
  }
}
