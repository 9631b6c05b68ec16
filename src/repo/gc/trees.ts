// The trees that the repo's files name.
import { CidfsError } from '../../errors.js'
import { type Cid, formatCid } from '../../ipld/cid.js'
import type { Repo } from '../repo.js'
import { MFS_ROOT } from '../roots.js'

/** The writable trees, as last committed. A flipped bit leaves a valid CID, so the last version stands in for a root that is not here. */
export const ownTrees = ({ roots, blocks, history }: Repo): Cid[] =>
  [...roots.list()].flatMap(([name, cid]) => [
    cid,
    ...(blocks.localSize(cid) === undefined
      ? history
          .of(name)
          .slice(0, 1)
          .map((last) => last.cid)
      : []),
  ])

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
