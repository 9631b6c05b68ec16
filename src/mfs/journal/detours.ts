import type { Name } from '../../unixfs/name.js'
import type { DirNode } from '../directory.js'

/** Where something is in the tree: so many names below a directory that can be read. */
export interface Site {
  readonly directory: DirNode
  readonly names: readonly Name[]
  /** It could not be read when its path left it. Whatever comes to be there later is something else. */
  readonly isLost?: boolean
}

/** A journal's paths that lead elsewhere in the tree, or whose edits were left out. A trie, so that renames move them. */
export class Detours {
  /** Undefined for a path that is where its parent's leads. */
  site: Site | undefined
  lacksEdits = false
  below = new Map<Name, Detours>()

  /** Makes the step if there is none. */
  at(path: readonly Name[]): Detours {
    let step: Detours = this
    for (const name of path) {
      if (!step.below.has(name)) step.below.set(name, new Detours())
      step = step.below.get(name) as Detours
    }
    return step
  }

  /** Lifts a step out, with all below it. */
  take(path: readonly Name[]): Detours {
    const step = this.at(path)
    this.at(path.slice(0, -1)).below.delete(path.at(-1) as Name)
    return step
  }

  put(path: readonly Name[], step: Detours): void {
    this.at(path.slice(0, -1)).below.set(path.at(-1) as Name, step)
  }

  /** The site of a path, from the last detour on its way. */
  follow(root: DirNode, path: readonly Name[]): Site {
    let [step, site, depth]: [Detours | undefined, Site, number] = [this, { directory: root, names: [] }, 0]
    for (const [at, name] of path.entries()) {
      step = step?.below.get(name)
      if (step?.site) [site, depth] = [step.site, at + 1]
    }
    return { ...site, names: [...site.names, ...path.slice(depth)] }
  }

  /** This step and all below it, each before its children. */
  *steps(): Generator<[path: readonly Name[], step: Detours]> {
    const pending: [readonly Name[], Detours][] = [[[], this]]
    for (let next = pending.pop(); next !== undefined; next = pending.pop()) {
      yield next
      for (const [name, step] of next[1].below) pending.push([[...next[0], name], step])
    }
  }
}
