// The trees that the repo's files name.
import type { Cid } from '../../ipld/cid.js'
import type { Repo } from '../repo.js'

/** The writable trees, as last committed. */
export const ownTrees = (repo: Repo): Cid[] => [...repo.roots.list().values()]

/** What the user has asked to keep. */
export const pinnedTrees = ({ pins, snapshots, shares, images }: Repo): Cid[] => [
  ...pins.list(),
  ...[snapshots, shares, images].flatMap((shelf) => shelf.trees()),
]
