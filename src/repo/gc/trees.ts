// The trees that the repo's files name.
import { CidfsError } from '../../errors.js'
import { type Cid, formatCid } from '../../ipld/cid.js'
import { keyOf } from '../index/run-format.js'
import type { Repo } from '../repo.js'
import { MFS_ROOT } from '../roots.js'

/** The writable trees, as last committed. A flipped bit leaves a valid CID, so the last version stands in for a root that is not here. */
export const ownTrees = ({ roots, blocks, history }: Repo): Cid[] =>
  [...roots.list()].flatMap(([name, cid]) => {
    const last = history.of(name)[0]?.cid
    // The index goes by the end of a hash, and so misses a flip before that.
    const isInDoubt = last && (blocks.localSize(cid) === undefined || keyOf(last) === keyOf(cid))
    return isInDoubt ? [cid, last] : [cid]
  })

/** Any other tree may be one that is fetched on demand. This root is always stored here, so its absence is damage. */
export function requireRoot({ roots, blocks }: Repo): void {
  const root = roots.get(MFS_ROOT)
  if (root === undefined || blocks.localSize(root) !== undefined) return
  const cure = `run \`cidfs fsck --repair\`, and if it stays missing, move ${roots.pathOf(MFS_ROOT)} away and restore a version from \`cidfs log\``
  throw new CidfsError('EIO', `block ${formatCid(root)}, the root of /mfs, is missing; ${cure}`)
}

/** What the user has asked to keep. */
export const pinnedTrees = ({ pins, snapshots, shares, images }: Repo): Cid[] => [
  ...pins.list(),
  ...[snapshots, shares, images].flatMap((shelf) => shelf.trees()),
]
