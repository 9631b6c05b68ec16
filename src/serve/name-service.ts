import { errnoOf } from '../errors.js'
import { treeRootOf } from '../names/own-records.js'
import { isDirectoryKey } from '../session/key-trees.js'
import type { Owner } from '../session/owner.js'
import type { NameService, NameTarget } from '../vfs/ipns-directory.js'

/** ipns/ as a mount sees it. */
export function nameService(owner: Owner): NameService {
  const { session } = owner
  const { keys } = session.names

  const resolved = async (name: string): Promise<NameTarget | undefined> => {
    try {
      const { path, ttlMs } = await session.names.resolve(name)
      return { ipfsPath: path.slice('/ipfs/'.length), ttlMs }
    } catch (error) {
      if (errnoOf(error) === 'ENOENT') return undefined
      throw error
    }
  }

  return {
    async list() {
      const labels = keys.labels()
      // A key that is damaged, or cannot be made on a full disk, still has its directory.
      const described = await Promise.allSettled(labels.map((label) => keys.describe(label)))
      return [...labels, ...described.flatMap((key) => (key.status === 'fulfilled' ? key.value.name : []))]
    },

    async find(name) {
      const open = owner.trees.get(treeRootOf(name))
      if (open !== undefined) return { tree: open.tree }
      const label = await keys.find(name)
      if (label === undefined) return resolved(name)
      if (label !== name) return { label }
      return (await isDirectoryKey(session, label))
        ? { tree: (await owner.tree(treeRootOf(label))).tree }
        : resolved(label)
    },
  }
}
