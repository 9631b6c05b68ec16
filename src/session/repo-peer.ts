// The repo's own peer: its identity, and what commands ask of the process that runs it.
import { mkdirSync } from 'node:fs'
import { base58btc } from 'multiformats/bases/base58'
import { during, errnoOf } from '../errors.js'
import { generateKey, nameOfKey } from '../names/key-format.js'
import { multihashOfName } from '../names/name.js'
import type { Connected } from '../peer/contract.js'
import { peerFiles } from '../peer/files.js'
import { createFile, readIfPresent } from '../repo/durable-file.js'
import type { Repo } from '../repo/repo.js'
import { call } from './control.js'

/** Makes the key on first use. It is none of the IPNS keys, so that a name does not lead to a machine. */
export async function peerIdentity(repo: Repo): Promise<{ key: Buffer; id: string }> {
  const { dir, identity } = peerFiles(repo.paths.dir)
  if (readIfPresent(identity, repo.disk) === undefined) {
    mkdirSync(dir, { recursive: true, mode: 0o700 })
    await createFile(identity, generateKey('ed25519'), repo.disk).catch((error) => {
      if (errnoOf(error) !== 'EEXIST') throw error
    })
  }
  try {
    const key = readIfPresent(identity, repo.disk) as Buffer
    return { key, id: base58btc.baseEncode(multihashOfName(await nameOfKey(key))) }
  } catch (error) {
    throw during(`${identity} is damaged; remove it, and the peer takes a new ID`, error)
  }
}

/** Each gives null while an attached Kubo keeps the peer off. */
export interface SharingMethods {
  /** Returns once the shelf of shares, as it is now, is what is served. */
  refresh(): Promise<true | null>
  /** Starts the peer. */
  addresses(): Promise<string[] | null>
  /** Does not start it. */
  connected(): Promise<Connected[] | null>
}

/** Undefined if no mount or gateway runs the repo's peer. */
export async function askSharing<M extends keyof SharingMethods>(
  repo: Repo,
  method: M,
): Promise<NonNullable<Awaited<ReturnType<SharingMethods[M]>>> | undefined> {
  const answer = await call<Awaited<ReturnType<SharingMethods[M]>>>(peerFiles(repo.paths.dir).socket, method)
  return answer?.result ?? undefined
}

export const NO_PEER_RUNS =
  'no peer is running; `cidfs mount` or `cidfs serve` runs one, unless it is offline or has a Kubo or --gateway and no --peer'
