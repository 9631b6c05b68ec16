// Replaying a journal though some of the nodes that it edits cannot be read. Those stay as they are, to be mended or
// removed. Every edit that does not need them is made, and what was made below them goes to lost+found.
import { CidfsError, errnoOf } from '../../errors.js'
import { NO_ATTRS } from '../../unixfs/attrs.js'
import type { Name } from '../../unixfs/name.js'
import { DirNode } from '../directory.js'
import { addNode, graft, link, removeTree, rename } from '../entries.js'
import { FileNode } from '../file.js'
import { type LinkGroup, type LinkPath, namesOf as pathOfLink, stepsUnder } from '../hard-links.js'
import { freshNumber } from '../inode-numbers.js'
import type { Place } from '../many-places.js'
import type { Node } from '../node.js'
import type { Tree } from '../tree.js'
import { Detours, type Site } from './detours.js'
import type { JournalFile } from './file.js'
import { LostAndFound } from './lost-and-found.js'
import { type Move, namesOf, type State } from './records.js'
import { applyState, type Replayer } from './replay.js'

type Path = readonly Name[]
type Key = number | Detours

/** A path whose changes are not where the journal has them. With no `foundAt`, they are lost. */
export interface Salvaged {
  readonly path: Path
  readonly foundAt?: Path
}

/** Takes the edits of a file that cannot be changed where it is. */
interface StandIn {
  readonly place: Place
  /** Of the last edit. The step follows that name through renames. */
  readonly path: Path
  readonly step: Detours
}

/** No entry has an empty name, so what is put here has no place of its own. */
const ASIDE = ['', 'aside']
const MAY_PASS = ['ENOSPC', 'ENOMEM', 'ETIMEDOUT']

export class Salvage implements Replayer {
  readonly results: Salvaged[] = []
  readonly #tree: Tree
  readonly #isIndexWhole: () => boolean
  readonly #detours = new Detours()
  readonly #found: LostAndFound
  /** By inode number. */
  readonly #standIns = new Map<Key, StandIn>()
  /** Files that have missed a state, with what a later one may refer to. */
  readonly #missed = new Map<Key, { readonly posix: State['attrs']['posix']; readonly isStale: boolean }>()
  readonly #groupsOutOfReach = new Set<LinkGroup>()
  /** Nodes that stand for entries which cannot be loaded, so that those can be moved. */
  readonly #unread = new Set<Node | undefined>()
  /** Held to the end, so that each stays the same object. */
  readonly #held = new Set<Node>()

  /** The tree's `dag` must not fetch. */
  constructor(tree: Tree, isIndexWhole: () => boolean) {
    this.#tree = tree
    this.#isIndexWhole = isIndexWhole
    this.#found = new LostAndFound(tree.root as DirNode)
    tree.replays = 'salvaging'
  }

  async move(move: Move): Promise<void> {
    const path = namesOf(move[1])
    if (move[0] === 'remove') return this.#remove(path)
    if (move[0] === 'create') {
      const [, , type, ino, target] = move
      const birth = { type, ino, target, attrs: NO_ATTRS }
      const make = async (to: Place): Promise<void> => (await addNode(to.directory, to.name, birth)).release()
      if (!(await this.#add(path, new Detours(), make))) this.#detours.at(path).lacksEdits = true
    } else if (move[0] === 'link') await this.#link(path, namesOf(move[2]))
    else if (move[0] === 'rename') await this.#rename(path, namesOf(move[2]))
    else await this.#exchange(path, namesOf(move[2]))
  }

  async state(state: State, journal: JournalFile): Promise<void> {
    const path = namesOf(state.path)
    const step = this.#detours.at(path)
    const key = state.ino ?? step
    const missed = this.#missed.get(key)
    // Edits are of no use without the bytes that they were made to.
    const node = missed?.isStale ? undefined : await this.#nodeAt(await this.#siteOf(path))
    let place = this.#standIns.get(key)?.place
    if (node && !place && (await this.#succeeds(() => applyState(node, state, journal)))) return

    if (node instanceof FileNode || state.content?.base) place ??= await this.#makeStandIn(node)
    const posix = state.attrs.posix === true ? (missed?.posix ?? true) : state.attrs.posix
    this.#missed.set(key, { posix, isStale: missed?.isStale || state.content !== undefined })
    step.lacksEdits = place === undefined
    if (place === undefined) return
    this.#standIns.set(key, { place, path, step })
    const copy = await this.#lookup(place.directory, place.name)
    await applyState(copy as Node, { ...state, links: 1, attrs: { ...state.attrs, posix } }, journal)
  }

  async finish(): Promise<void> {
    const found = this.#found
    const paths = new Map(Array.from(this.#standIns.values(), ({ step, path }) => [step, path]))
    for (const [path, step] of this.#detours.steps()) {
      const { site, lacksEdits } = step
      const place = site && !site.isLost && site.directory === found.directory ? placeOf(site) : undefined
      if (place) this.results.push({ path, foundAt: await found.arrange(place, path) })
      else if ((site || lacksEdits) && !paths.has(step)) this.results.push({ path })
      if (paths.has(step)) paths.set(step, path)
    }
    for (const { place, step } of this.#standIns.values()) {
      const path = paths.get(step) as Path
      this.results.push({ path, foundAt: await found.arrange(place, path) })
    }
    await found.removeIfEmpty()
    for (const node of this.#held) node.release()
  }

  async #remove(path: Path): Promise<void> {
    const site = await this.#siteOf(path)
    for (const [, step] of Object.assign(this.#detours.take(path), { site }).steps()) {
      const place = step.site && placeOf(step.site)
      if (place && (await this.#succeeds(() => removeTree(place.directory, place.name)))) continue
      const linked = step.site && this.#linkStepAt(step.site)
      if (linked) this.#tree.hardLinks.removeAll(linked)
    }
  }

  async #link(from: Path, to: Path): Promise<void> {
    const node = await this.#nodeAt(await this.#siteOf(from))
    if (node && (await this.#addLink(to, node))) return
    this.#detours.at(to).site = { directory: this.#tree.root as DirNode, names: ASIDE, isLost: true }
  }

  #addLink(path: Path, node: Node): Promise<boolean> {
    return this.#add(path, new Detours(), ({ directory, name }) => link(directory, name, node))
  }

  async #rename(from: Path, to: Path): Promise<void> {
    const site = await this.#siteOf(from)
    const [source, step] = [placeOf(site), this.#detours.take(from)]
    if (source && !site.isLost && (await this.#seat(source))) {
      const move = ({ directory, name }: Place): Promise<void> =>
        rename(source.directory, source.name, directory, name, 'noReplace')
      if (!(await this.#add(to, step, move))) this.#detours.put(to, Object.assign(step, { site }))
      return
    }
    this.#detours.put(to, Object.assign(step, { site: { ...site, isLost: true } }))
    const top = this.#linkStepAt(site)
    if (top === undefined) return
    // A file there that has a name elsewhere can be given its new one, in place of the old.
    for (const linked of stepsUnder(top)) {
      const node = await this.#otherName(linked)
      if (node) await this.#addLink([...to, ...(pathOfLink(linked, top) ?? [])], node)
    }
    this.#tree.hardLinks.removeAll(top)
  }

  async #exchange(one: Path, other: Path): Promise<void> {
    const [a, b] = [await this.#siteOf(one), await this.#siteOf(other)].map((site) => !site.isLost && placeOf(site))
    if (
      a &&
      b &&
      (await this.#seat(a)) &&
      (await this.#seat(b)) &&
      (await this.#succeeds(() => rename(a.directory, a.name, b.directory, b.name, 'exchange')))
    ) {
      const [first, second] = [this.#detours.take(one), this.#detours.take(other)]
      ;[first.site, second.site] = [second.site, first.site]
      this.#detours.put(other, first)
      return this.#detours.put(one, second)
    }
    await this.#rename(one, ASIDE)
    await this.#rename(other, one)
    await this.#rename(ASIDE, other)
  }

  /** Has `make` put something at a path, or else in lost+found. False if it can do neither. */
  async #add(path: Path, step: Detours, make: (to: Place) => Promise<void>): Promise<boolean> {
    const directory = await this.#nodeAt(await this.#siteOf(path.slice(0, -1)))
    const name = path.at(-1) as Name
    if (directory instanceof DirNode && (await this.#succeeds(() => make({ directory, name })))) step.site = undefined
    else {
      const place = await this.#found.newPlace()
      if (!(await this.#succeeds(() => make(place)))) return false
      step.site = { directory: place.directory, names: [place.name] }
    }
    this.#detours.put(path, step)
    return true
  }

  async #makeStandIn(original: Node | undefined): Promise<Place> {
    const place = await this.#found.newPlace()
    const empty = { type: 'file', ino: freshNumber(), attrs: NO_ATTRS, target: '' } as const
    if (original) await graft(place.directory, place.name, (await original.currentRef()).cid)
    else (await addNode(place.directory, place.name, empty)).release()
    return place
  }

  /** From the last directory on the way that can be read. */
  async #siteOf(path: Path): Promise<Site> {
    const site = this.#detours.follow(this.#tree.root as DirNode, path)
    if (site.isLost) return site
    const { names } = site
    let { directory } = site
    let depth = 0
    for (; depth < names.length - 1; depth++) {
      const next = await this.#lookup(directory, names[depth] as Name)
      if (!(next instanceof DirNode)) break
      directory = next
    }
    return { directory, names: names.slice(depth) }
  }

  async #nodeAt(site: Site): Promise<Node | undefined> {
    const { directory, names } = site
    if (site.isLost) return undefined
    if (names.length === 0) return directory
    const node = names.length === 1 ? await this.#lookup(directory, names[0] as Name) : undefined
    return node ?? this.#otherName(this.#linkStepAt(site))
  }

  #linkStepAt({ directory, names, isLost }: Site): LinkPath | undefined {
    return isLost || directory.isRemoved ? undefined : this.#tree.hardLinks.find([...directory.path, ...names])
  }

  /** A hard-linked file, by a name that can be read. */
  async #otherName(step: LinkPath | undefined): Promise<Node | undefined> {
    const group = step?.group
    if (group === undefined || this.#groupsOutOfReach.has(group)) return undefined
    if (group.node) return this.#hold(async () => group.node?.hold())
    for (const other of [...group.names]) {
      const node = await this.#hold(() => this.#tree.find(pathOfLink(other) ?? []))
      if (node) return node
    }
    this.#groupsOutOfReach.add(group)
    return undefined
  }

  #lookup(directory: DirNode, name: Name): Promise<Node | undefined> {
    return this.#hold(() => directory.lookup(name))
  }

  /** Has an entry in memory, if need be as a directory that fails every look inside. False if its link is lost too. */
  async #seat({ directory, name }: Place): Promise<boolean> {
    if ((await this.#lookup(directory, name)) || directory.children.has(name)) return true
    if (directory.isRemoved || directory.changed.has(name)) return false
    const link = await directory.storedEntry(name).catch((error) => this.#accept(error))
    if (link === undefined) return false
    const node = new DirNode(this.#tree, directory.placeOf(name), NO_ATTRS, { cid: link.cid, tsize: link.tsize })
    directory.seat(name, node)
    for (const set of [this.#unread, this.#held]) set.add(node)
    return true
  }

  async #hold(find: () => Promise<Node | undefined>): Promise<Node | undefined> {
    const node = await find().catch((error) => this.#accept(error))
    if (node && this.#held.size === this.#held.add(node).size) node.release()
    return this.#unread.has(node) ? undefined : node
  }

  #succeeds(edit: () => Promise<unknown>): Promise<boolean> {
    return edit().then(
      () => true,
      (error) => this.#accept(error) ?? false,
    )
  }

  /** Throws what another try might not meet, such as a disk that failed to read. */
  #accept(error: unknown): undefined {
    const isFinal = error instanceof CidfsError && error.cause === undefined && !MAY_PASS.includes(errnoOf(error))
    if (isFinal && this.#isIndexWhole()) return undefined
    throw error
  }
}

const placeOf = ({ directory, names: [name, ...deeper] }: Site): Place | undefined =>
  name !== undefined && deeper.length === 0 ? { directory, name } : undefined
