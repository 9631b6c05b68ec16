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

/** Applies the layers as they stream in. Each is checked against its digest, and uncompressed against the config's. */
export async function unpackImage(options: UnpackOptions, image: Image, progress?: Progress): Promise<UnpackedImage> {
  const { layers } = image
  const diffIds = image.config.rootfs?.diff_ids
  if (diffIds && diffIds.length !== layers.length) {
    throw new CidfsError('EIO', `its config lists ${diffIds.length} layers, and its manifest ${layers.length}`)
  }
  const unpacker = await Unpacker.open(options)
  let whiteoutCount = 0
  for (const [index, layer] of layers.entries()) {
    const whiteouts = new LayerWhiteouts(unpacker.builder, index === 0)
    const diffId = diffIds?.[index]
    // A plain tar has one digest for both.
    const content = { digest: diffId === layer.digest ? undefined : diffId }
    try {
      await readLayer(layer, progress, (chunks) =>
        unpacker.unpack(verified(decompress(chunks), content, 'its content'), whiteouts.apply),
      )
      await whiteouts.finish()
    } catch (error) {
      throw during(`layer ${index + 1} of ${layers.length} (${layer.name})`, error)
    }
    whiteoutCount += whiteouts.count
  }
  const unpacked = await unpacker.finish()
  return { ...unpacked, counts: { layers: layers.length, ...unpacked.counts, whiteouts: whiteoutCount } }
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
