// The names of stored images, on the repo's shelf. An import also pins its root filesystem, whose CID it prints, and
// the name and that pin go together.
import { CidfsError } from '../../errors.js'
import { type Cid, formatCid, multihashOf, tryParseCid } from '../../ipld/cid.js'
import type { Repo } from '../../repo/repo.js'
import type { Shelved } from '../../repo/shelf.js'
import { formatReference, tryParseReference } from '../reference.js'
import type { LayerHistory } from './layer-history.js'

const NAME = /^[\p{L}\p{N}_[][^\s\p{Cc}]{0,399}$/u

/** What is kept with a name, so that listing reads no block. */
export interface ImageNote {
  readonly rootfs: string
  readonly platform: string
  /** Of the root filesystem's blocks, each counted as often as it is used. */
  readonly size: number
  /** Only of an import. `ownsPin` is false if the root filesystem was pinned for another reason. */
  readonly imported?: (LayerHistory & { readonly ownsPin: boolean }) | undefined
}

export type NamedImage = Omit<Shelved, 'note'> & { readonly note: ImageNote }

/** IMAGE may be a name or a path, so no name looks like a path. */
export const isImagePath = (text: string): boolean =>
  /^(\/|ip[fn]s:\/\/)/i.test(text) || tryParseCid(text.split('/')[0] as string) !== undefined

export function checkImageName(name: string): void {
  if (NAME.test(name) && !isImagePath(name)) return
  const rule = 'start with a letter or digit, have no spaces and at most 400 characters, and not be a CID'
  throw new CidfsError('EINVAL', `${JSON.stringify(name)} cannot name an image: a name must ${rule}`)
}

/** `debian`, `debian:latest` and `docker.io/library/debian:latest` are one name. */
function keyOf(name: string): string {
  const reference = tryParseReference(name.replace(/^docker:\/\//, ''))
  return reference === undefined ? name : formatReference(reference)
}

export const listImages = (repo: Repo): NamedImage[] => repo.images.list() as NamedImage[]

export function findImage(repo: Repo, name: string): NamedImage | undefined {
  const key = keyOf(name)
  return (repo.images.get(name) as NamedImage) ?? listImages(repo).find((image) => keyOf(image.name) === key)
}

export const noSuchImage = (name: string): CidfsError =>
  new CidfsError('ENOENT', `no image is named ${JSON.stringify(name)}; see \`cidfs image ls\`, or import it first`)

/** The names that came from importing this root filesystem. */
export function importsOf(repo: Repo, rootfs: Cid): NamedImage[] {
  const isSame = (text: string): boolean => multihashOf(tryParseCid(text) as Cid) === multihashOf(rootfs)
  return listImages(repo).filter(({ note }) => note.imported !== undefined && isSame(note.rootfs))
}

/** Call it within the lease that covers the trees. Returns what the name stood for, if that was another image. */
export async function nameImage(
  repo: Repo,
  name: string,
  cid: Cid,
  note: ImageNote,
  also: readonly Cid[] = [],
): Promise<NamedImage | undefined> {
  const old = findImage(repo, name)
  await repo.images.put(name, cid, { note, also, replace: true })
  if (old !== undefined && old.name !== name) await repo.images.remove(old.name)
  return old?.cid === cid ? undefined : old
}

/** Whether a pin on this root filesystem, made now or before, is there for imports alone. */
export const wouldOwnPin = (repo: Repo, rootfs: Cid): boolean =>
  !repo.pins.list().some((pin) => formatCid(pin) === formatCid(rootfs)) ||
  importsOf(repo, rootfs).some(({ note }) => note.imported?.ownsPin)

/** For `pin add`: the pin is the user's from now on, and outlives the names. */
export async function disownPin(repo: Repo, rootfs: Cid): Promise<void> {
  for (const { name, cid, also, note } of importsOf(repo, rootfs)) {
    const imported = { ...note.imported, ownsPin: false }
    if (note.imported?.ownsPin) await repo.images.put(name, cid, { also, note: { ...note, imported }, replace: true })
  }
}

/** Removes a name, and with the last name of an import the pin that it made. */
export async function removeImage(repo: Repo, { name, note }: NamedImage): Promise<void> {
  const rootfs = tryParseCid(note.rootfs) as Cid
  // The pin goes first, so that after a crash in between the command can be given again.
  if (note.imported?.ownsPin && importsOf(repo, rootfs).length === 1) await repo.pins.remove(rootfs)
  await repo.images.remove(name)
}

/** For `pin rm`, which frees an import by the CID that it printed. Returns the names that went. */
export async function forgetImports(repo: Repo, rootfs: Cid): Promise<string[]> {
  const names = importsOf(repo, rootfs).map(({ name }) => name)
  for (const name of names) await repo.images.remove(name)
  return names
}
