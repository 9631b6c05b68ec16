import type { Space } from '../../repo/space.js'
import type { Posix } from '../../unixfs/attrs.js'
import { xattrBytesOf } from '../edit-cost.js'
import { FileNode } from '../file.js'
import type { ContentChange } from '../file-body.js'
import type { Node } from '../node.js'
import type { Recorder } from '../tree.js'
import type { Move, State } from './records.js'

/** Past this many, a commit costs less than describing them would. */
const MAX_CHANGES = 5000
/** The same for extended attributes, whose description takes several times their size in memory. */
const MAX_ATTRIBUTE_BYTES = 8 * 1024 * 1024

/** The nodes and moves of one moment. Its buffers are frozen, so the tree may go on while it is written. */
export interface Batch {
  readonly moves: readonly Move[]
  readonly nodes: readonly { readonly node: Node; readonly state: State; readonly change: ContentChange | undefined }[]
}

/** What has happened to a tree since its journal was last written to. */
export class Changes implements Recorder {
  /** Set when they are too many, or of a kind that only a commit can save. None are gathered then. */
  needsCommit = false
  /** Whether anything has happened that a new version would show, though the busy files be left as they were. */
  hasNews = false
  readonly #space: Space
  readonly #onChange: (what: 'edit' | 'fold') => void
  #moves: Move[] = []
  #isBehind = false
  /** Held, so that each keeps its names. */
  readonly #touched = new Set<Node>()
  /** The extended attributes of those that have any, as last counted. */
  readonly #counted = new Map<Node, Posix['xattrs']>()
  #attributeBytes = 0
  #described = new WeakMap<Node, Posix>()

  constructor(space: Space, onChange: (what: 'edit' | 'fold') => void) {
    this.#space = space
    this.#onChange = onChange
  }

  get count(): number {
    return this.#moves.length + this.#touched.size
  }

  get isEmpty(): boolean {
    return this.count === 0 && !this.needsCommit
  }

  /** Whether the journal has every edit so far, even if it can take no more. */
  get isAllLogged(): boolean {
    return this.count === 0 && !this.#isBehind
  }

  moved(describe: () => Move | undefined): void {
    const move = this.needsCommit ? undefined : describe()
    if (move === undefined || this.count >= MAX_CHANGES) this.giveUp()
    else this.#moves.push(move)
    this.hasNews = true
    this.#onChange('edit')
  }

  touched(node: Node, isNews: boolean): void {
    if (node.places.length === 0 && node !== node.tree.root) return
    this.#isBehind ||= this.needsCommit
    if (!this.needsCommit && !this.#touched.has(node)) this.#touched.add(node.hold())
    if (!this.needsCommit) this.#countAttributes(node)
    if (this.count >= MAX_CHANGES || this.#attributeBytes > MAX_ATTRIBUTE_BYTES) this.giveUp()
    this.hasNews ||= isNews
    this.#onChange('edit')
  }

  unnamed(node: Node): void {
    if (node.places.length > 0) return
    this.#described.delete(node)
    if (this.#touched.delete(node)) node.release()
  }

  removed(bytes: number): void {
    this.#space.removals++
    this.#space.removedBytes += bytes
  }

  folded(): void {
    this.hasNews = true
    this.#onChange('fold')
  }

  giveUp({ isAllLogged = false } = {}): void {
    this.#clear()
    this.#isBehind = !isAllLogged
    this.needsCommit = true
  }

  take(): Batch {
    const batch = { moves: this.#moves, nodes: this.#describe(this.#touched, false) }
    this.#clear()
    return batch
  }

  /** At a commit, which has all but the edits to the files that it left as they were last folded. */
  takeAtCommit(left: Iterable<FileNode>): Batch {
    this.#described = new WeakMap()
    const batch = { moves: [], nodes: this.#describe(left, true) }
    this.#clear()
    this.needsCommit = false
    this.#isBehind = false
    return batch
  }

  #countAttributes(node: Node): void {
    const { posix } = node.stored
    if (!posix?.xattrs || this.#described.get(node) === posix || this.#counted.get(node) === posix.xattrs) return
    this.#attributeBytes += xattrBytesOf(posix.xattrs) - xattrBytesOf(this.#counted.get(node))
    this.#counted.set(node, posix.xattrs)
  }

  #clear(): void {
    this.#counted.clear()
    this.#attributeBytes = 0
    this.#moves = []
    for (const node of this.#touched) node.release()
    this.#touched.clear()
  }

  #describe(nodes: Iterable<Node>, isWhole: boolean): Batch['nodes'] {
    return Array.from(nodes, (node) => {
      const { posix, ...rest } = node.stored
      const isKnown = posix !== undefined && this.#described.get(node) === posix
      if (posix?.xattrs) this.#described.set(node, posix)
      else this.#described.delete(node)
      // A table of hard links is made anew whenever its directory is stored.
      const fields = posix && {
        ...posix,
        xattrs: posix.xattrs && [...posix.xattrs],
        hardLinks: undefined,
        hardLinksEntry: undefined,
      }
      const links = node.group && node.group.names.size > 1 ? node.group.names.size : undefined
      const state = {
        path: node.pathText,
        ino: node.ino,
        links,
        attrs: { ...rest, posix: isKnown || fields },
        times: node.times,
      }
      return { node, state, change: node instanceof FileNode ? node.body.takeChange(isWhole) : undefined }
    })
  }
}
