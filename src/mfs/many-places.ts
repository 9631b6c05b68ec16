import type { Name } from '../unixfs/name.js'
import type { DirNode } from './directory.js'

/** One of a node's names. */
export interface Place {
  readonly directory: DirNode
  readonly name: Name
}

/** The places of a node that has had several, in no order. No call costs more as they grow. */
export class ManyPlaces {
  readonly list: Place[] = []
  readonly #indexes = new Map<DirNode, Map<Name, number>>()
  /** Where the last search for an unsaved name ended. */
  #cursor = 0

  /** Searches on from the last find, so that asking after each name is saved takes one lap in all. */
  get hasUnsaved(): boolean {
    for (let left = this.list.length; left > 0; left--, this.#cursor++) {
      this.#cursor %= this.list.length
      const { directory, name } = this.list[this.#cursor] as Place
      if (directory.changed.has(name)) return true
    }
    return false
  }

  add(place: Place): void {
    this.#put(place, this.list.length)
  }

  delete({ directory, name }: Place): void {
    const names = this.#indexes.get(directory) as Map<Name, number>
    const index = names.get(name) as number
    const last = this.list.pop() as Place
    if (index < this.list.length) this.#put(last, index)
    names.delete(name)
    if (names.size === 0) this.#indexes.delete(directory)
  }

  #put(place: Place, index: number): void {
    this.list[index] = place
    this.#indexes.set(place.directory, (this.#indexes.get(place.directory) ?? new Map()).set(place.name, index))
  }
}
