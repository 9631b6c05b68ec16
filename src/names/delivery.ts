import { CidfsError, messageOf } from '../errors.js'
import { parseCid } from '../ipld/cid.js'
import { firstAnswer } from '../remote/failover.js'
import { sendVersion } from '../remote/passing-pin.js'
import type { Remotes } from '../remote/remotes.js'
import type { Repo } from '../repo/repo.js'
import { type KeyName, requirePointer } from './name.js'
import { type Publication, treeRootOf } from './own-records.js'

/** Where records go now: the attached Kubo, or else the DHT and the routers. Undefined if there is nowhere. */
export function destinationOf({ kubo, publishers }: Remotes): string | undefined {
  return kubo?.name ?? (publishers.map(({ name }) => name).join(', ') || undefined)
}

export interface Parcel {
  readonly label: string
  readonly name: KeyName
  readonly publication: Publication
}

export async function deliver(repo: Repo, remotes: Remotes, parcel: Parcel, signal: AbortSignal): Promise<void> {
  const { label, name, publication } = parcel
  const record = Buffer.from(publication.record, 'base64')
  const { kubo, publishers, settings, store } = remotes
  if (kubo !== undefined) {
    const pointer = requirePointer(label, publication.value)
    const version = { root: treeRootOf(label), cid: pointer.namespace === 'ipfs' ? parseCid(pointer.root) : undefined }
    return sendVersion({ repo, store, kubo }, version, signal, () => kubo.putRecord(name, record, signal))
  }
  const put = (router: (typeof publishers)[number]): Promise<void> =>
    firstAnswer([router], settings.timeoutMs, signal, (_, attempt, progress) =>
      router.putRecord(name, record, attempt, progress),
    )
  const results = await Promise.allSettled(publishers.map(put))
  const failures = results.flatMap((result) => (result.status === 'rejected' ? messageOf(result.reason) : []))
  if (failures.length === results.length) throw new CidfsError('EIO', failures.join('; '))
}
