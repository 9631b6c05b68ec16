import { CidfsError, messageOf } from '../errors.js'
import { firstAnswer } from '../remote/failover.js'
import type { Kubo } from '../remote/kubo.js'
import { pushTree, releasePin } from '../remote/push.js'
import type { Remotes } from '../remote/remotes.js'
import { type Cid, parseCid } from '../repo/cid.js'
import type { Repo } from '../repo/repo.js'
import { type KeyName, requirePointer } from './name.js'
import { type Publication, sentRootOf } from './own-records.js'

/** The name of Kubo's pins of published trees. Only a pin of this name is ever removed. */
const PIN_NAME = 'cidfs-ipns'

/** Where records go now: the attached Kubo, or else the routers. Undefined if there is nowhere. */
export function destinationOf({ kubo, publishers }: Remotes): string | undefined {
  return kubo?.name ?? (publishers.map(({ name }) => name).join(', ') || undefined)
}

export interface Parcel {
  readonly label: string
  readonly name: KeyName
  readonly publication: Publication
}

export async function deliver(repo: Repo, remotes: Remotes, parcel: Parcel, signal: AbortSignal): Promise<void> {
  const record = Buffer.from(parcel.publication.record, 'base64')
  const { kubo, publishers, settings } = remotes
  if (kubo === undefined) {
    const put = (router: (typeof publishers)[number]): Promise<void> =>
      firstAnswer([router], settings.timeoutMs, signal, (_, attempt) => router.putRecord(parcel.name, record, attempt))
    const results = await Promise.allSettled(publishers.map(put))
    const failures = results.flatMap((result) => (result.status === 'rejected' ? messageOf(result.reason) : []))
    if (failures.length === results.length) throw new CidfsError('EIO', failures.join('; '))
    return
  }

  const pointer = requirePointer(parcel.label, parcel.publication.value)
  const tree = pointer.namespace === 'ipfs' ? parseCid(pointer.root) : undefined
  const previous = repo.roots.get(sentRootOf(parcel.label))
  await repo.blocks.withLease(async (hold) => {
    // The blocks go first, so that nobody resolves the name to a tree that cannot be had.
    if (tree !== undefined) {
      await hold(tree)
      await pushTree(kubo, remotes.store, tree, { passing: PIN_NAME, previous, signal })
    }
    if (tree === previous) return
    if (tree === undefined) await repo.roots.remove(sentRootOf(parcel.label))
    else await repo.roots.set(sentRootOf(parcel.label), tree)
  })
  try {
    await kubo.putRecord(parcel.name, record, signal)
  } finally {
    // Also when the record fails, or an outage of the DHT would leave a pin behind for every commit.
    if (previous !== undefined) await releaseUnused(repo, kubo, previous, signal)
  }
}

/** Two keys can publish one tree, and share its pin. */
async function releaseUnused(repo: Repo, kubo: Kubo, tree: Cid, signal: AbortSignal): Promise<void> {
  const isInUse = [...repo.roots.list()].some(([root, cid]) => root.startsWith('ipns-') && cid === tree)
  if (!isInUse) await releasePin(kubo, tree, PIN_NAME, signal)
}
