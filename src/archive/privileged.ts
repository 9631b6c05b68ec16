import { type Attributes, Mode } from '../attribs/attributes.js'
import { CAPABILITY_XATTR } from '../attribs/xattrs.js'
import { compareNames, type Name, nameFromText, nameToText } from '../unixfs/name.js'
import { type Entry, isDevice } from './entry.js'
import type { TreeBuilder } from './tree-builder.js'

/** The paths that give power on a mount with --allow-suid or --allow-dev. Each starts with a slash. */
export interface Privileged {
  readonly setuid: string[]
  readonly setgid: string[]
  readonly capabilities: string[]
  readonly devices: string[]
}

const TESTS: readonly (readonly [keyof Privileged, (attributes: Attributes) => boolean])[] = [
  ['setuid', ({ mode }) => (mode & Mode.setuid) !== 0],
  ['setgid', ({ mode }) => (mode & Mode.setgid) !== 0],
  ['capabilities', ({ xattrs }) => xattrs?.has(CAPABILITY_XATTR) === true],
  ['devices', ({ type }) => isDevice(type)],
]

/** Finds the privileged entries of a tree as it is built, so that it need not be walked again. */
export class PrivilegedPaths {
  readonly #builder: TreeBuilder
  readonly #candidates = new Set<Name>()

  constructor(builder: TreeBuilder) {
    this.#builder = builder
  }

  /** `path` is where the entry went. */
  async note(path: readonly Name[], entry: Entry): Promise<void> {
    const attributes = entry.linkTo ? await this.#builder.attributesAt(path) : entry
    if (attributes && TESTS.some(([, test]) => test(attributes))) this.#candidates.add(path.join('/'))
  }

  /** Takes in what was listed of the tree that the builder started from. */
  adopt(listed: Privileged): void {
    for (const [kind] of TESTS) for (const path of listed[kind]) this.#candidates.add(nameFromText(path.slice(1)))
  }

  /** Those that nothing has replaced or removed. */
  async list(): Promise<Privileged> {
    const found: Privileged = { setuid: [], setgid: [], capabilities: [], devices: [] }
    for (const path of [...this.#candidates].sort(compareNames)) {
      const attributes = await this.#builder.attributesAt(path === '' ? [] : path.split('/'))
      for (const [kind, test] of TESTS) if (attributes && test(attributes)) found[kind].push(`/${nameToText(path)}`)
    }
    return found
  }
}
