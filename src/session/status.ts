import type { Schema } from '../config/settings.js'
import { errnoOf } from '../errors.js'
import type { DriverName } from '../fuse/driver.js'
import { formatCid } from '../ipld/cid.js'
import { type NameStatus, Publisher } from '../names/publisher.js'
import type { RepoPaths } from '../repo/paths.js'
import { call } from './control.js'
import type { Owner } from './owner.js'
import type { Session } from './session.js'
import { listSockets, ownerSocket } from './sockets.js'

export interface TreeStatus {
  readonly name: string
  /** The last commit. */
  readonly cid: string | null
  readonly unsaved: boolean
  /** Why the last commit failed. */
  readonly error?: string | undefined
}

/** What one serving process reports. `cidfs status --json` prints it. */
export interface ServerStatus {
  readonly pid: number
  readonly directories: readonly string[]
  readonly root?: string | undefined
  readonly driver: DriverName
  readonly attribs: Schema
  readonly readOnly: boolean
  readonly trees: readonly TreeStatus[]
}

export const statusOfTrees = (owner: Owner): TreeStatus[] =>
  Array.from(owner.trees, ([name, { committed, hasUnsavedChanges, failure }]) => ({
    name,
    cid: committed === undefined ? null : formatCid(committed),
    unsaved: hasUnsavedChanges,
    error: failure?.message,
  }))

export interface RunningServer {
  readonly socket: string
  readonly status: ServerStatus
}

/** The processes that serve mounts from a repo. One that does not answer is passed to `onSilent`, or else is a failure. */
export async function findServers(paths: RepoPaths, onSilent?: (error: unknown) => void): Promise<RunningServer[]> {
  const ask = async (socket: string): Promise<RunningServer[]> => {
    const answer = await call<ServerStatus>(socket, 'status').catch((error) => {
      if (errnoOf(error) !== 'ETIMEDOUT') return undefined
      if (onSilent === undefined) throw error
      return void onSilent(error)
    })
    return answer === undefined ? [] : [{ socket, status: answer.result }]
  }
  return (await Promise.all(listSockets(paths).map(ask))).flat()
}

/** As the running mount sees them, since it may have other remotes than this process, and knows why a send failed. */
export async function statusOfNames({ repo, remotes, names, log }: Session): Promise<NameStatus[]> {
  const answer = await call<NameStatus[]>(ownerSocket(repo.paths), 'names').catch((error) => {
    if (errnoOf(error) === 'ETIMEDOUT') throw error
    return undefined
  })
  return answer?.result ?? new Publisher(repo, remotes, names, log).status()
}
