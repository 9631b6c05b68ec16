// What an import's tree was after each layer, so that a later import need not download the layers that they share.
import { DEFAULT_LIMITS } from '../../archive/limits.js'
import type { UnpackOptions } from '../../archive/tar/unpacker.js'
import { type Cid, formatCid, parseCid } from '../../ipld/cid.js'
import { linksOf, mayHaveLinks } from '../../ipld/links.js'
import { firstTimeOnly, walk } from '../../remote/walk.js'
import type { Repo } from '../../repo/repo.js'
import type { Image } from '../manifest.js'
import type { AppliedLayer, ImageUnpackOptions } from '../unpack-image.js'

const PARALLEL_BLOCKS = 8

export interface LayerHistory {
  /** The settings that decide what tree a layer makes. */
  readonly settings: string
  readonly layers: readonly (Omit<AppliedLayer, 'cid'> & { readonly cid: string })[]
}

const settingsOf = ({ lens, profile, skipUnsupported = false }: UnpackOptions): string =>
  JSON.stringify([lens.schema, profile, skipUnsupported])

export const recordLayers = (options: UnpackOptions, layers: readonly AppliedLayer[]): LayerHistory => ({
  settings: settingsOf(options),
  layers: layers.map((layer) => ({ ...layer, cid: formatCid(layer.cid) })),
})

/** The longest run of an image's lowest layers that an earlier import applied, and whose trees are now held. */
export async function reusableLayers(
  repo: Repo,
  histories: readonly LayerHistory[],
  options: ImageUnpackOptions,
  image: Image,
  hold: (cid: Cid) => Promise<void>,
): Promise<AppliedLayer[]> {
  const { maxEntries = DEFAULT_LIMITS.maxEntries, maxSize = DEFAULT_LIMITS.maxSize, acceptWrongDiffId } = options
  const fits = ({ digest, diffId, counts }: LayerHistory['layers'][number], index: number): boolean => {
    // A recorded diff_id was verified. The blob's digest serves where the config's word does not count.
    const stated = acceptWrongDiffId ? undefined : image.config.rootfs?.diff_ids?.[index]
    const isSame = stated ? stated === diffId : digest !== undefined && digest === image.layers[index]?.digest
    return isSame && counts.entries <= maxEntries && counts.bytes <= maxSize
  }
  let best: LayerHistory['layers'] = []
  for (const { settings, layers } of histories) {
    if (settings !== settingsOf(options)) continue
    const misfit = layers.findIndex((layer, index) => !fits(layer, index))
    const shared = misfit < 0 ? layers : layers.slice(0, misfit)
    // A higher layer may hold a hard link to what was skipped, which only reading the lower one tells.
    if (shared.at(-1)?.counts.skipped && shared.length < image.layers.length) continue
    if (shared.length > best.length) best = shared
  }
  const applied = best.map((layer) => ({ ...layer, cid: parseCid(layer.cid) }))
  const isNew = firstTimeOnly<Cid>()
  for (const { cid } of applied) {
    await hold(cid)
    if (!(await isWhole(repo, cid, isNew))) return []
  }
  return applied
}

/** Importing again is how an image that has lost blocks is repaired. */
function isWhole({ blocks }: Repo, root: Cid, isNew: (cid: Cid) => boolean): Promise<boolean> {
  const visit = async (cid: Cid): Promise<Cid[]> =>
    !mayHaveLinks(cid) && blocks.localSize(cid) !== undefined
      ? []
      : (await linksOf(cid, await blocks.get(cid))).filter(isNew)
  return walk(root, PARALLEL_BLOCKS, visit).then(
    () => true,
    () => false,
  )
}
