// The shelf of trees that the peer offers. Each is kept under its CID, with the paths that it was shared by.
import { CidfsError, errnoOf } from '../errors.js'
import { type Cid, formatCid, multihashOf } from '../ipld/cid.js'
import { fetchTree } from '../remote/fetch-tree.js'
import type { Shelved } from '../repo/shelf.js'
import { withoutCollection } from '../repo/verify.js'
import { withPath } from '../session/locate.js'
import type { Session } from '../session/session.js'

export interface Share {
  readonly cid: string
  readonly paths: readonly string[]
  readonly time: string
}

const pathsOf = (share: Shelved | undefined): string[] => (Array.isArray(share?.note) ? share.note : [])
const plain = (path: string): string => path.replace(/\/+/g, '/').replace(/(?<=.)\/$/, '')

/** Brings all of the tree here, since the peer serves only what this machine has. */
export function addShare(session: Session, path: string, onBytes: (bytes: number) => void): Promise<Cid> {
  const { repo, dag } = session
  return withPath(session, path, async ({ cid }) => {
    await fetchTree(dag.store, cid, { onBytes })
    const name = formatCid(cid)
    const note = [...new Set([...pathsOf(repo.shares.get(name)), plain(path)])]
    // A collection meanwhile could not see what was linked only from blocks still on their way.
    await withoutCollection(repo, async () => {
      await fetchTree(dag.store, cid)
      await repo.shares.put(name, cid, { note, replace: true })
    })
    return cid
  })
}

/** Removes every version that was shared by this path, which need not exist any more, and the tree that it leads to. */
export async function removeShares(session: Session, path: string): Promise<string[]> {
  const { shares } = session.repo
  const all = shares.list()
  let found = all.filter((share) => share.name === path || pathsOf(share).includes(plain(path)))
  if (found.length === 0) {
    const target = await withPath(session, path, async ({ cid }) => multihashOf(cid)).catch((error) => {
      if (errnoOf(error) !== 'ENOENT') throw error
    })
    found = all.filter(({ cid }) => multihashOf(cid) === target)
  }
  if (found.length === 0)
    throw new CidfsError('ENOENT', `${JSON.stringify(path)} is not shared; \`cidfs share ls\` lists what is`)
  for (const { name } of found) await shares.remove(name)
  return found.map(({ name }) => name)
}

export const listShares = ({ repo }: Session): Share[] =>
  repo.shares
    .list()
    .map((share) => ({ cid: share.name, paths: pathsOf(share), time: new Date(share.time).toISOString() }))
