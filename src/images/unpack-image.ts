import { decompress } from '../archive/compression/decompress.js'
import type { Progress } from '../archive/entry.js'
import { type Counts, type Unpacked, Unpacker, type UnpackOptions } from '../archive/tar/unpacker.js'
import { CidfsError, during, errnoOf } from '../errors.js'
import { verified } from './digest.js'
import type { Image, Layer } from './manifest.js'
import { LayerWhiteouts } from './whiteouts.js'

export interface UnpackedImage extends Unpacked {
  readonly counts: Counts & { layers: number; whiteouts: number }
}

export interface ImageUnpackOptions extends UnpackOptions {
  readonly acceptWrongDiffId?: boolean | undefined
}

/** A layer, and the tree that it makes with those below it. */
export interface AppliedLayer extends UnpackedImage {
  readonly digest: string | undefined
  /** Undefined unless the content was found to have it. */
  readonly diffId: string | undefined
}

/**
 * Applies the layers as they stream in. Each is checked against its digest, and uncompressed against the config's.
 * `applied` holds the lowest layers if they were applied before, and the others are added to it.
 */
export async function unpackImage(
  options: ImageUnpackOptions,
  image: Image,
  { progress, applied = [] }: { progress?: Progress | undefined; applied?: AppliedLayer[] } = {},
): Promise<UnpackedImage> {
  const { layers } = image
  const diffIds = image.config.rootfs?.diff_ids
  if (diffIds && diffIds.length !== layers.length) {
    throw new CidfsError('EIO', `its config lists ${diffIds.length} layers, and its manifest ${layers.length}`)
  }
  const unpacker = await Unpacker.open(options, applied.at(-1))
  let whiteoutCount = applied.at(-1)?.counts.whiteouts ?? 0
  const finish = async (layerCount: number): Promise<UnpackedImage> => {
    const unpacked = await unpacker.finish()
    return { ...unpacked, counts: { ...unpacked.counts, layers: layerCount, whiteouts: whiteoutCount } }
  }
  for (const [index, layer] of layers.entries()) {
    if (index < applied.length) continue
    const which = `layer ${index + 1} of ${layers.length} (${layer.name})`
    const whiteouts = new LayerWhiteouts(unpacker.builder, index === 0)
    let diffId = diffIds?.[index]
    const onMismatch = (actual: string): void => {
      const fault = `its content does not match its digest in the config: the diff_id is ${diffId}, not ${actual}`
      if (!options.acceptWrongDiffId) throw new CidfsError('EIO', `${fault}; accept that with --accept-wrong-diff-id`)
      options.log.warn(`${which}: ${fault}`)
      diffId = undefined
    }
    // A plain tar has one digest for both.
    const content = { digest: diffId === layer.digest ? undefined : diffId, onMismatch }
    try {
      await readLayer(layer, progress, (chunks) =>
        unpacker.unpack(verified(decompress(chunks), content, 'its content'), whiteouts.apply),
      )
      await whiteouts.finish()
    } catch (error) {
      throw during(which, error)
    }
    whiteoutCount += whiteouts.count
    applied.push({ ...(await finish(index + 1)), digest: layer.digest, diffId })
  }
  return finish(layers.length)
}

/** Verifies the whole blob, however much of it `use` reads. */
async function readLayer(
  layer: Layer,
  progress: Progress | undefined,
  use: (chunks: AsyncIterable<Uint8Array>) => Promise<void>,
): Promise<void> {
  const blob = verified(layer.read(), layer)
  let failure: unknown
  const next = async (): Promise<IteratorResult<Uint8Array>> => {
    try {
      const step = await blob.next()
      if (!step.done) progress?.(step.value.length)
      return step
    } catch (error) {
      failure = error
      throw error
    }
  }
  const verifyRest = async (): Promise<void> => {
    while (!(await next()).done);
    // A read ahead may have met it first.
    if (failure !== undefined) throw failure
  }
  try {
    // With no `return`, so that it stays open when `use` stops early.
    await use({ [Symbol.asyncIterator]: () => ({ next }) })
    await verifyRest()
  } catch (error) {
    // Damage shows first as nonsense in the gzip or the tar. The digest names the real cause.
    if (errnoOf(error) === 'EIO') await verifyRest()
    throw error
  } finally {
    blob.return(undefined).catch(() => {})
  }
}
