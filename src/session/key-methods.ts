// What commands can ask of the repo's owner about keys.
import { parseCid } from '../ipld/cid.js'
import { formatPointer, type Pointer } from '../names/name.js'
import { pathOfTree, treeRootOf } from '../names/own-records.js'
import type { NameStatus } from '../names/publisher.js'
import type { Terms } from '../names/record.js'
import { whileHolding } from '../repo/lease.js'
import type { Owner } from './owner.js'

export interface PublishRequest {
  readonly label: string
  /** The caller holds a lease on its tree. */
  readonly target: Pointer
  readonly terms: Partial<Terms>
  /** The user named the key's own directory, of which `target` is one moment. */
  readonly isOwnTree?: boolean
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

  /** Returns what the key pointed to. */
  const sign = async ({ label, target, terms, isOwnTree }: PublishRequest): Promise<string | null> => {
    await keys.describe(label)
    const open = owner.trees.get(treeRootOf(label))
    const present = open?.committed && pathOfTree(open.committed)
    // A directory that is published as it stands stays open, and keeps the writes that have come since.
    const stays = isOwnTree || (present === formatPointer(target) && !open?.hasUnsavedChanges)
    if (present === undefined || !stays) return replace(label, () => publisher.point(label, target, terms))
    await publisher.signAgain(label, present, terms)
    return present
  }

  return {
    async publish(request) {
      const previous = await whileHolding(owner.session.repo, async (hold) => {
        // The caller's lease ends if it is killed, and this goes on.
        if (request.target.namespace === 'ipfs') await hold(parseCid(request.target.root))
        return sign(request)
      })
      await publisher.send(request.label)
      return { ...((await publisher.statusOf(request.label)) as NameStatus), previous }
    },

    async removeKey(label) {
      await keys.privateKey(label)
      return replace(label, () => publisher.removeKey(label))
    },

    names: () => publisher.status(),
  }
}
