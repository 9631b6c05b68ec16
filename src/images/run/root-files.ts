// A stored root filesystem as a container will see it, read without a mount.
import type { Attributes, Owner } from '../../attribs/attributes.js'
import { showAttributes } from '../../attribs/schema.js'
import { CidfsError } from '../../errors.js'
import type { Cid } from '../../ipld/cid.js'
import type { Dag } from '../../unixfs/dag.js'
import { findEntry } from '../../unixfs/directory.js'
import type { Content } from '../../unixfs/file-blocks.js'
import { readWhole } from '../../unixfs/file-reader.js'
import { type Name, quoteName } from '../../unixfs/name.js'
import { isDirectory, loadNode, type StoredNode } from '../../unixfs/node.js'

/** As in Linux. */
const MAX_SYMLINK_HOPS = 40
const MAX_TEXT_BYTES = 16 * 1024 * 1024
const ROOT: Owner = { uid: 0, gid: 0 }

export interface Resolved {
  /** From the root, with no symlink in it. */
  readonly path: readonly Name[]
  /** Undefined if nothing is there. */
  readonly attributes: Attributes | undefined
  /** Only of a regular file. */
  readonly content: Content | undefined
}

export class RootFiles {
  readonly dag: Dag
  readonly #root: Cid

  constructor(dag: Dag, root: Cid) {
    this.dag = dag
    this.#root = root
  }

  /** Follows symlinks as in a chroot. */
  async resolve(wanted: Name): Promise<Resolved> {
    const way: (StoredNode | undefined)[] = [await loadNode(this.dag, this.#root)]
    const path: Name[] = []
    const pending = wanted.split('/').reverse()
    for (let hops = 0, name = pending.pop(); name !== undefined; name = pending.pop()) {
      if (name === '..' && path.pop() !== undefined) way.pop()
      if (name === '..' || name === '.' || name === '') continue
      const directory = way.at(-1)
      const link = directory && isDirectory(directory) ? await findEntry(this.dag, directory, name) : undefined
      const node = link && (await loadNode(this.dag, link.cid))
      if (node?.type === 'symlink') {
        if (++hops > MAX_SYMLINK_HOPS) throw new CidfsError('ELOOP', `the symlinks of ${quoteName(wanted)} form a loop`)
        if (node.target.startsWith('/')) [way.length, path.length] = [1, 0]
        pending.push(...node.target.split('/').reverse())
      } else {
        way.push(node)
        path.push(name)
      }
    }
    const node = way.at(-1)
    const lens = { schema: 'maximal', user: ROOT } as const
    const attributes = node && showAttributes(lens, isDirectory(node) ? 'directory' : node.type, node.attrs)
    return {
      path,
      attributes,
      content: node?.type === 'file' && attributes?.type === 'file' ? node.content : undefined,
    }
  }

  /** Empty if there is no such file. */
  async text(path: Name): Promise<string> {
    const { content } = await this.resolve(path)
    if (content === undefined) return ''
    if (content.size > MAX_TEXT_BYTES) throw new CidfsError('EFBIG', `its ${path} is over the limit of 16 MiB`)
    return (await readWhole(this.dag, content)).toString()
  }
}
