import { currentUser } from '../attribs/attributes.js'
import { loadSettings } from '../config/load.js'
import type { Overrides, Schema, Settings } from '../config/settings.js'
import { type Log, messageOf } from '../errors.js'
import type { TreeOptions } from '../mfs/tree.js'
import { Names } from '../names/names.js'
import { peerFiles } from '../peer/files.js'
import { Peer } from '../peer/peer.js'
import { Remotes } from '../remote/remotes.js'
import { defaultRepoDirectory } from '../repo/paths.js'
import { Repo, type RepoOptions } from '../repo/repo.js'
import { Dag } from '../unixfs/dag.js'
import { peerSource } from './peer-source.js'
import { recoverJournals } from './recovery.js'

export interface SessionOptions extends Overrides {
  readonly repo?: string | undefined
}

/** An open repo with its settings, and the blocks that can be reached from it. Every process has one. */
export class Session {
  readonly repo: Repo
  readonly settings: Settings
  readonly log: Log
  /** Undefined if the settings rule it out. */
  readonly peer: Peer | undefined
  readonly remotes: Remotes
  readonly names: Names
  readonly dag: Dag

  static async open(options: SessionOptions, log: Log, repoOptions: RepoOptions = {}): Promise<Session> {
    const directory = options.repo ?? defaultRepoDirectory()
    const settings = loadSettings(directory, options)
    const repo = await Repo.open(directory, { ...settings.datastore, log, ...repoOptions })
    const session = new Session(repo, settings, log)
    await recoverJournals(session).catch((error) => log.warn(messageOf(error)))
    return session
  }

  private constructor(repo: Repo, settings: Settings, log: Log) {
    this.repo = repo
    this.settings = settings
    this.log = log
    const { network } = settings
    this.peer = network.peer && new Peer(network.peer, peerFiles(repo.paths.dir), log)
    this.remotes = new Remotes(repo, network, log, this.peer && peerSource(this.peer))
    this.names = new Names(repo, this.remotes, settings.names, log)
    this.dag = new Dag(this.remotes.store)
  }

  /** For a tree under the given schema: by default the one in the settings, or else `common`. */
  treeOptions(schema: Schema = this.settings.schema ?? 'common'): TreeOptions {
    return { dag: this.dag, profile: this.settings.profile, lens: { schema, user: currentUser() }, log: this.log }
  }

  async close(): Promise<void> {
    await this.names.close()
    await this.remotes.close()
    await this.peer?.close()
    await this.repo.close()
  }
}
