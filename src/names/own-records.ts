import { rm } from 'node:fs/promises'
import { join } from 'node:path'
import { CidfsError } from '../errors.js'
import { type Cid, formatCid } from '../ipld/cid.js'
import { readIfPresent, replaceFile } from '../repo/durable-file.js'
import type { Repo } from '../repo/repo.js'
import { sentRootOf } from '../repo/roots.js'
import type { IpnsRecord, Terms } from './record.js'

const ROOT_PREFIX = 'ipns-'

/** The root that holds a key's tree. */
export const treeRootOf = (label: string): string => ROOT_PREFIX + label
/** Undefined for a root that is not a key's. */
export const labelOfRoot = (root: string): string | undefined =>
  root.startsWith(ROOT_PREFIX) ? root.slice(ROOT_PREFIX.length) : undefined
/** The path by which users know a root's tree. */
export const pathOfRoot = (root: string): string => `/${root.replace(ROOT_PREFIX, 'ipns/')}`

export const pathOfTree = (cid: Cid): string => `/ipfs/${formatCid(cid)}`

/** A key's latest record and how far it has got. Stored as JSON, which can be read without loading any library. */
export interface Publication {
  /** In base 64. */
  readonly record: string
  readonly value: string
  /** In decimal. */
  readonly sequence: string
  readonly signedAt: string
  readonly expiresAt: string
  /** What `name publish` asked for in place of the settings. */
  readonly terms: Partial<Terms>
  /** Where this value has been sent, and when. Null until it has. */
  readonly sent: { readonly to: string; readonly at: string } | null
}

export const publicationOf = (record: IpnsRecord, terms: Partial<Terms>): Publication => ({
  record: record.bytes.toString('base64'),
  value: record.value,
  sequence: String(record.sequence),
  signedAt: new Date().toISOString(),
  expiresAt: new Date(record.expiresAt).toISOString(),
  terms,
  sent: null,
})

/** What the local keys have signed. Anyone may read it; only the repo's owner writes. */
export class OwnRecords {
  readonly #repo: Repo

  constructor(repo: Repo) {
    this.#repo = repo
  }

  get(label: string): Publication | undefined {
    const text = readIfPresent(this.#pathOf(label))?.toString()
    if (text === undefined) return undefined
    try {
      const publication: Publication = JSON.parse(text)
      if (/^\d+$/.test(publication.sequence)) return publication
    } catch {}
    throw new CidfsError('EIO', `${this.#pathOf(label)} is damaged; remove it, and the key will sign afresh`)
  }

  /** What a key stands for now. Its tree comes first, since a commit moves that before anything is signed. */
  valueOf(label: string): string | undefined {
    const tree = this.#repo.roots.get(treeRootOf(label))
    return tree === undefined ? this.get(label)?.value : pathOfTree(tree)
  }

  set(label: string, publication: Publication): Promise<void> {
    return replaceFile(this.#pathOf(label), `${JSON.stringify(publication, null, 2)}\n`)
  }

  async remove(label: string): Promise<void> {
    await rm(this.#pathOf(label), { force: true })
    await this.#repo.roots.remove(treeRootOf(label))
    await this.#repo.roots.remove(sentRootOf(treeRootOf(label)))
  }

  #pathOf(label: string): string {
    return join(this.#repo.paths.published, `${label}.json`)
  }
}
