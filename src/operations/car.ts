import type { Progress } from '../archive/entry.js'
import { batched, failureIn, type Input, readInput } from '../archive/local/streams.js'
import { CidfsError } from '../errors.js'
import { type CarSummary, readCar } from '../ipld/car-reader.js'
import { writeCar } from '../ipld/car-writer.js'
import { type Cid, formatCid, inlineBlockOf } from '../ipld/cid.js'
import { linksOf, mayHaveLinks } from '../ipld/links.js'
import { firstTimeOnly } from '../remote/walk.js'
import type { LocalBlocks } from '../repo/blocks.js'
import { withPath } from '../session/locate.js'
import type { Session } from '../session/session.js'
import { wholeTreeOptions } from './export-tree.js'
import { type Destination, importTree } from './import-tree.js'

export interface CarImportOptions extends Omit<Destination, 'name'> {
  readonly progress?: Progress | undefined
}

/** Stores the blocks of every CAR, and only then pins their roots, so a tree may be spread over several. */
export function importCars(
  session: Session,
  inputs: readonly Input[],
  options: CarImportOptions = {},
): Promise<CarSummary> {
  const { blocks } = session.repo
  return blocks.withLease(async (hold) => {
    const cars: CarSummary[] = []
    for (const input of inputs) {
      const car = await readCar(blocks, readInput(input, options.progress)).catch((error) => {
        throw failureIn(input, error)
      })
      cars.push(car)
    }
    // An empty identity CID stands in for no root.
    const roots = [...new Set(cars.flatMap((car) => car.roots))].filter((root) => inlineBlockOf(root)?.length !== 0)
    if (options.to !== undefined && roots.length !== 1) {
      throw new CidfsError('EINVAL', `--to takes one tree, and there are ${roots.length} roots`)
    }
    const pins: Cid[] = []
    for (const root of roots) {
      await hold(root)
      const missing = await firstMissing(blocks, root)
      if (missing !== root || options.to !== undefined) pins.push(root)
      if (missing === root) session.log.warn(`the root ${formatCid(root)} is not among the blocks`)
      else if (missing) session.log.warn(`${formatCid(root)} is not whole: it lacks ${formatCid(missing)}, at least`)
    }
    for (const root of pins) await importTree(session, options, async () => root)
    const sum = (field: 'blocks' | 'bytes'): number => cars.reduce((total, car) => total + car[field], 0)
    return { roots, blocks: sum('blocks'), bytes: sum('bytes') }
  })
}

/** A malformed block leads nowhere. */
async function firstMissing(blocks: LocalBlocks, root: Cid): Promise<Cid | undefined> {
  const isNew = firstTimeOnly<Cid>()
  const pending = [root]
  for (let cid = pending.pop(); cid !== undefined; cid = pending.pop()) {
    if (blocks.localSize(cid) === undefined) return cid
    const block = mayHaveLinks(cid) ? await blocks.tryGet(cid, false) : undefined
    for (const link of block ? await linksOf(cid, block).catch(() => []) : []) if (isNew(link)) pending.push(link)
  }
  return undefined
}

/** Passes a CARv1 of the tree to `write`, and returns its root. A missing block fails it. */
export function exportCar(
  session: Session,
  path: string,
  write: (chunks: AsyncIterable<Buffer>) => Promise<void>,
): Promise<Cid> {
  return withPath(session, path, async ({ cid }) => {
    await write(batched(writeCar(wholeTreeOptions(session, cid, 'maximal').dag.store, cid)))
    return cid
  })
}
