import type { Owner } from '../attribs/attributes.js'
import { placeNumber } from '../mfs/inode-numbers.js'
import type { Tree } from '../mfs/tree.js'
import { type Name, nameFromText, nameToText } from '../unixfs/name.js'
import { type Inode, VirtualDirectory, VirtualSymlink } from './virtual.js'

export type NameTarget =
  /** A local key's writable tree. */
  | { readonly tree: Tree }
  /** Another spelling of the local key with this label. */
  | { readonly label: string }
  /** What follows `/ipfs/` in the path that the name resolves to. */
  | { readonly ipfsPath: string; readonly ttlMs: number }

/** What ipns/ needs to know of names. */
export interface NameService {
  /** The labels and IPNS names of the local keys. */
  list(): Promise<string[]>
  /** Undefined if there is no such name. Throws if that cannot be told. */
  find(name: string): Promise<NameTarget | undefined>
}

const MAX_REMEMBERED_LINKS = 1024

/** ipns/: local keys are directories, and every other name is a symlink. */
export class IpnsDirectory extends VirtualDirectory {
  readonly #service: NameService
  readonly #pathToIpfs: string
  readonly #owner: Owner
  readonly #links = new Map<Name, { link: VirtualSymlink; ttlMs: number }>()

  /** `pathToIpfs` leads from this directory to ipfs/. It is relative, so links work wherever the mount is. */
  constructor(service: NameService, pathToIpfs: string, owner: Owner) {
    super('ipns', owner)
    this.#service = service
    this.#pathToIpfs = pathToIpfs
    this.#owner = owner
  }

  async lookup(name: Name): Promise<Inode | undefined> {
    const found = await this.#service.find(nameToText(name))
    const previous = this.#links.get(name)?.link
    this.#links.delete(name)
    if (found === undefined || 'tree' in found) return found?.tree.root.hold()

    const target = nameFromText('label' in found ? found.label : `${this.#pathToIpfs}/${found.ipfsPath}`)
    // A new target is a new inode, since the kernel caches a symlink's.
    const link =
      previous?.target === target
        ? previous
        : new VirtualSymlink(placeNumber(this.placeOf(name), target), target, this.#owner)
    this.#links.set(name, { link, ttlMs: 'ttlMs' in found ? found.ttlMs : 0 })
    if (this.#links.size > MAX_REMEMBERED_LINKS) this.#links.delete(this.#links.keys().next().value as Name)
    return link
  }

  /** Keys come and go without notice, so only a resolved name is remembered. */
  override validMs(name: Name): number {
    return this.#links.get(name)?.ttlMs ?? 0
  }

  protected async names(): Promise<Name[]> {
    return (await this.#service.list()).map(nameFromText)
  }
}
