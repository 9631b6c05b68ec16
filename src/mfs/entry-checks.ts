// What storing a directory would refuse or have to fetch is found here, when the edit is made, and fails that alone.

import type { Link } from '../ipld/dag-pb.js'
import { pacer } from '../ipld/scheduling.js'
import { occupantOf } from '../unixfs/directory.js'
import { checkNameLengths, surplusOf } from '../unixfs/directory-writer.js'
import { isPartLost, TABLE_ENTRY } from '../unixfs/hard-link-table.js'
import type { Name } from '../unixfs/name.js'
import type { StoredDirectory } from '../unixfs/node.js'
import { collision, hashKeyOf } from '../unixfs/shard-writer.js'
import type { DirNode } from './directory.js'

/** The most that a link takes besides its name. */
const LINK_BYTES = 160
/** Links up to this size fit in a flat block beside any attributes, so their hashes need not differ. */
const SAFE_FLAT_BYTES = 1024 * 1024
const MAX_LOST_NAMES = 16

/** The checks of one directory. Each holds for as long as the directory's `version` stays the same. */
export class EntryChecks {
  readonly #directory: DirNode
  /** At most what the links of a flat directory take. */
  #flatBytes: number | undefined
  /** The names that no shard holds yet, by hash. Made when first needed. */
  #byHash: Map<string, Name[]> | undefined
  readonly #crowded = new Set<string>()
  /** How much can be removed from a sharded directory before it takes more shards to tell what form it has. */
  #surplus = -1
  #inLostShards: readonly Name[] = []
  #last: { readonly name: Name; readonly key: string } | undefined

  constructor(directory: DirNode) {
    this.#directory = directory
  }

  /** Before the directory changes in any way. */
  async checkEditable(): Promise<void> {
    const base = await this.#directory.loadBase()
    if (base === undefined) return
    this.#directory.tree.needed.keep(base)
    checkNameLengths(this.#directory.tree.profile, base)
    if (base.type === 'shard') await this.checkRemove(undefined)
    else if (this.#sizeOfFlat(base) > SAFE_FLAT_BYTES) this.#checkCrowded(base, undefined)
  }

  /** Before an entry comes to point elsewhere. Returns the stored entry that is in its slot, if there are shards. */
  async checkChange(name: Name): Promise<Link | undefined> {
    const { needed, profile } = this.#directory.tree
    const base = await this.#directory.loadBase()
    if (base !== undefined) needed.keep(base)
    if (base?.type !== 'shard') return undefined
    return occupantOf(needed.dag, base, name, (shard) => {
      checkNameLengths(profile, shard)
      needed.keep(shard)
    })
  }

  /** After a commit that left some names unsaved. */
  async keepChanged(): Promise<void> {
    const table = (await this.#directory.loadBase())?.attrs.posix?.hardLinksEntry
    for (const name of [...this.#directory.changed]) await this.checkChange(name)
    if (table !== undefined) await this.isInLostShard(table)
  }

  /** `leaving` is a name that the same edit removes. */
  async checkAdd(name: Name, leaving?: Name): Promise<void> {
    const base = await this.#directory.loadBase()
    if (base?.type !== 'shard' && this.#sizeOfFlat(base) + name.length + LINK_BYTES <= SAFE_FLAT_BYTES) return
    const rival = await this.#rivalOf(name, leaving)
    if (rival !== undefined) throw collision([name, rival])
    this.#checkCrowded(await this.#directory.loadBase(), leaving)
    // It may push the table of hard links to another name, in another shard.
    if (name.startsWith(TABLE_ENTRY)) await this.tableEntry(name)
  }

  async checkRemove(name: Name | undefined): Promise<void> {
    const { tree, changed } = this.#directory
    const base = await this.#directory.loadBase()
    if (base?.type !== 'shard') return
    if (name !== undefined) await this.checkChange(name)
    const weight = name === undefined ? 0 : name.length + LINK_BYTES
    // A salvage does without the shards that only decide whether the directory stays sharded.
    if (this.#surplus >= weight || tree.replays === 'salvaging') return
    const isGone = (entry: Name): boolean => entry === name || changed.has(entry)
    this.#surplus = weight + (await surplusOf(tree.needed.dag, tree.profile, base, isGone))
  }

  /** The name for an entry that holds the table of hard links. `taken` is a name that is about to be added. */
  async tableEntry(taken?: Name): Promise<Name> {
    const old = (await this.#directory.loadBase())?.attrs.posix?.hardLinksEntry
    if (old !== undefined) await this.isInLostShard(old)
    for (let count = 0; ; count++) {
      const name = count === 0 ? TABLE_ENTRY : `${TABLE_ENTRY}.${count}`
      if (name === taken || (await this.isInLostShard(name)) || (await this.#directory.has(name))) continue
      if ((await this.#rivalOf(name, old)) === undefined) return name
    }
  }

  /** For the names of a table, whose shard every edit of the directory would otherwise need. */
  async isInLostShard(name: Name): Promise<boolean> {
    if (this.#inLostShards.includes(name)) return true
    const base = await this.#directory.loadBase()
    try {
      await this.checkChange(name)
      return false
    } catch (error) {
      const isLost = base !== undefined && isPartLost(this.#directory.tree.dag, base, error)
      if (!isLost || this.#inLostShards.length >= MAX_LOST_NAMES) throw error
      this.#inLostShards = [...this.#inLostShards, name]
      return true
    }
  }

  /** Part of an edit that adds or removes a name. */
  note(name: Name, step: 1 | -1): void {
    if (this.#flatBytes !== undefined) this.#flatBytes += step * (name.length + LINK_BYTES)
    if (step < 0) this.#surplus -= name.length + LINK_BYTES
    if (this.#byHash !== undefined) this.#index(this.#byHash, name, step)
  }

  /** After the directory was stored with shards, or without them for the first time. */
  noteShards(isNew: boolean): void {
    this.#flatBytes = undefined
    this.#byHash = undefined
    this.#crowded.clear()
    if (isNew) this.#surplus = Infinity
  }

  /** Another name of the directory with the same hash. */
  async #rivalOf(name: Name, leaving: Name | undefined): Promise<Name | undefined> {
    const { children, changed } = this.#directory
    const keys = this.#byHash ? undefined : await keysOf(this.#unshardedNames(await this.#directory.loadBase()))
    const stored = (await this.checkChange(name))?.name
    const base = await this.#directory.loadBase()
    const key = this.#keyOf(name)
    const rivals = [...(this.#hashes(base, keys).get(key) ?? [])]
    const isThere = stored !== undefined && (children.has(stored) || !changed.has(stored))
    if (isThere && hashKeyOf(stored) === key) rivals.push(stored)
    return rivals.find((rival) => rival !== name && rival !== leaving)
  }

  #checkCrowded(base: StoredDirectory | undefined, leaving: Name | undefined): void {
    const byHash = this.#hashes(base)
    for (const key of base?.type === 'shard' ? [] : this.#crowded) {
      const names = (byHash.get(key) ?? []).filter((name) => name !== leaving)
      if (names.length > 1) throw collision(names)
    }
  }

  #sizeOfFlat(base: StoredDirectory | undefined): number {
    this.#flatBytes ??= this.#unshardedNames(base).reduce((sum, name) => sum + name.length + LINK_BYTES, 0)
    return this.#flatBytes
  }

  #hashes(base: StoredDirectory | undefined, keys?: Map<Name, string>): Map<string, Name[]> {
    if (this.#byHash === undefined) {
      this.#byHash = new Map()
      for (const name of this.#unshardedNames(base)) this.#index(this.#byHash, name, 1, keys?.get(name))
    }
    return this.#byHash
  }

  #unshardedNames(base: StoredDirectory | undefined): Name[] {
    const { children, changed } = this.#directory
    const table = base?.attrs.posix?.hardLinksEntry
    const stored = base?.type === 'flat' ? base.links.map(({ name }) => name) : []
    const kept = stored.filter((name) => name !== table && !changed.has(name))
    return kept.concat([...changed].filter((name) => children.has(name)))
  }

  #index(byHash: Map<string, Name[]>, name: Name, step: 1 | -1, key = this.#keyOf(name)): void {
    const names = (byHash.get(key) ?? []).filter((other) => other !== name)
    if (step > 0) names.push(name)
    if (names.length > 0) byHash.set(key, names)
    else byHash.delete(key)
    if (names.length > 1) this.#crowded.add(key)
    else this.#crowded.delete(key)
  }

  /** A name is checked and then noted, so the last hash is kept. */
  #keyOf(name: Name): string {
    if (this.#last?.name !== name) this.#last = { name, key: hashKeyOf(name) }
    return this.#last.key
  }
}

/** Thousands of names take too long to hash in one turn. */
async function keysOf(names: readonly Name[]): Promise<Map<Name, string>> {
  const [keys, pace] = [new Map<Name, string>(), pacer()]
  for (const name of names) {
    keys.set(name, hashKeyOf(name))
    const pause = pace()
    if (pause) await pause
  }
  return keys
}
