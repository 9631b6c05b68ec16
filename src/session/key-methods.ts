// What commands can ask of the repo's owner about keys.
import { formatPointer, type Pointer } from '../names/name.js'
import { pathOfTree, treeRootOf } from '../names/own-records.js'
import type { NameStatus } from '../names/publisher.js'
import type { Terms } from '../names/record.js'
import type { Owner } from './owner.js'

export interface PublishRequest {
  readonly label: string
  /** The caller holds a lease on its tree. */
  readonly target: Pointer
  readonly terms: Partial<Terms>
}

export interface KeyMethods {
  /** Points a key somewhere, in place of its directory, and tries once to send the record. */
  publish(request: PublishRequest): Promise<NameStatus & { readonly previous: string | null }>
  /** Returns what the key pointed to. */
  removeKey(label: string): Promise<string | null>
  names(nothing: undefined): Promise<NameStatus[]>
}

export function keyMethods(owner: Owner): KeyMethods {
  const { publisher } = owner
  const { keys, own } = owner.session.names

  const replace = (label: string, change: () => Promise<void>): Promise<string | null> =>
    owner.replaceTree(treeRootOf(label), async () => {
      const previous = own.valueOf(label) ?? null
      await change()
      return previous
    })

  return {
    async publish({ label, target, terms }) {
      await keys.describe(label)
      const value = formatPointer(target)
      const committed = owner.trees.get(treeRootOf(label))?.committed
      let previous: string | null = value
      // A directory that is published as it stands stays open, and keeps the writes that have come since.
      if (committed !== undefined && pathOfTree(committed) === value) await publisher.signAgain(label, value, terms)
      else previous = await replace(label, () => publisher.point(label, target, terms))
      await publisher.send(label)
      return { ...((await publisher.statusOf(label)) as NameStatus), previous }
    },

    async removeKey(label) {
      await keys.privateKey(label)
      return replace(label, () => publisher.removeKey(label))
    },

    names: () => publisher.status(),
  }
}
