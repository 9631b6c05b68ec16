import type { Cid } from '../ipld/cid.js'
import type { Repo } from '../repo/repo.js'
import { isVersionName, nameOfVersion } from '../session/history-paths.js'
import { nameFromText, nameToText } from '../unixfs/name.js'
import type { Pasts } from '../vfs/snapshots-directory.js'

/** The snapshots and versions, for the repo's owner. Every path through snapshots/ asks, so the versions are cached. */
export function snapshotService({ snapshots, history }: Repo): Pasts {
  let cache: { readonly edition: number; readonly versions: Map<string, Cid> } | undefined
  const versions = (): Map<string, Cid> => {
    if (cache?.edition !== history.edition) {
      const named = history.all().map((version): [string, Cid] => [nameOfVersion(version), version.cid])
      cache = { edition: history.edition, versions: new Map(named) }
    }
    return cache.versions
  }
  return {
    names() {
      // Time alone thins them. One that is thinned stays whole until the next edition.
      cache = undefined
      return [...snapshots.list().map(({ name }) => name), ...versions().keys()].map(nameFromText)
    },
    find(name) {
      const text = nameToText(name)
      if (nameFromText(text) !== name) return undefined
      return isVersionName(text) ? versions().get(text) : snapshots.get(text)?.cid
    },
  }
}
