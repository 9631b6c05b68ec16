import { frameHeadSize } from '../../ipld/car-frame.js'
import { Appender } from '../appender.js'
import { PACK_HEADER, packPath } from '../pack-format.js'
import { sumsPath } from '../piece-sums.js'
import type { Repo } from '../repo.js'
import { type LiveBlock, LiveBlocks } from './live-blocks.js'
import type { Live } from './marks.js'

/** With no room to spare, this much is copied at a time, or one block. The reserve holds it. */
const STEP_BYTES = 1024 * 1024
const SLACK_BYTES = 64 * 1024
const MIN_HOLE_BYTES = 16 * 1024

type Range = [from: number, to: number]

/** A part of a pack, up to the next step: how many live blocks it has, and the long runs of garbage between them. */
interface Step {
  readonly from: number
  readonly count: number
  readonly bytes: number
  readonly dead?: readonly Range[]
}

/** Empties packs that the caller has locked. A block's old place goes only once its new one is durable. */
export class Compactor {
  readonly #repo: Repo
  readonly #copies: Appender

  constructor(repo: Repo) {
    this.#repo = repo
    this.#copies = new Appender(repo, 'collect', repo.packBytes)
  }

  /**
   * Moves the live blocks out and removes the pack, or says why it stays. On a full disk it
   * works back from the end, and each step cuts the pack short to make room for the next.
   */
  async empty(pack: number, fd: number, live: Live): Promise<'gone' | 'damaged' | 'no room'> {
    const { disk, paths, index } = this.#repo
    const size = disk.size(fd)
    const hasRoom = disk.space(paths.dir).free > 2 * live.bytes + STEP_BYTES
    const blocks = new LiveBlocks(this.#repo, pack, fd, live)
    const isShort = (steps: readonly Step[]): boolean => steps.reduce((sum, { count }) => sum + count, 0) < blocks.count
    let steps =
      hasRoom || live.bytes === 0 ? [{ from: 0, count: blocks.count, bytes: 0 }] : await this.#plan(blocks, size)
    if (isShort(steps)) steps = await blocks.findStrays().then(() => this.#plan(blocks, size))
    if (isShort(steps)) return 'damaged'
    if (!hasRoom && live.bytes > 0 && !this.#winRoom(fd, size, steps)) return 'no room'
    index.isDeferring = !hasRoom
    try {
      let to = size
      for (const { from, count } of steps.reverse()) {
        let copied = count > 0 ? await this.#copy(blocks.between(from, to)) : 0
        if (copied < count && hasRoom) copied += await blocks.findStrays().then(() => this.#copy(blocks.strays()))
        if (copied < count) return 'damaged'
        await this.#cut(pack, fd, from)
        to = from
      }
      return 'gone'
    } finally {
      index.isDeferring = false
      // Until this succeeds, other processes find the copies by scanning for them.
      if (!index.isOnDisk) await index.flush().catch(() => {})
    }
  }

  close(): Promise<void> {
    return this.#copies.close()
  }

  /**
   * Whether the steps have room. As a last resort, for a repo that has lost its reserve, it punches out garbage, which
   * leaves the pack no valid CAR until it is gone.
   */
  #winRoom(fd: number, size: number, steps: readonly Step[]): boolean {
    const { disk, paths } = this.#repo
    const last = steps.at(-1) as Step
    const wanted =
      steps.reduce((most, { bytes }) => Math.max(most, bytes), 0) +
      SLACK_BYTES -
      (last.count > 0 ? 0 : size - last.from)
    const lacking = (): number => wanted - disk.space(paths.dir).free - this.#repo.space.forCollection
    const holes = steps.flatMap(({ dead = [] }) => dead)
    if (holes.reduce((sum, [from, to]) => sum + to - from, 0) < lacking()) return false
    for (const [from, to] of holes) if (lacking() > -SLACK_BYTES) disk.punch(fd, from, to)
    return true
  }

  async #plan(blocks: LiveBlocks, size: number): Promise<Step[]> {
    let step = { from: 0, count: 0, bytes: 0, dead: [] as Range[] }
    const steps = [step]
    let end = 0
    for await (const { cid, offset, bytes } of blocks.between(0, size)) {
      // Twice the CID, for the block's entry in the index.
      const weight = bytes.length + 2 * cid.length
      if (step.count > 0 && step.bytes + weight > Math.min(STEP_BYTES, this.#repo.packBytes / 4)) {
        step = { from: end, count: 0, bytes: 0, dead: [] }
        steps.push(step)
      }
      const start = offset - frameHeadSize(cid, bytes.length)
      if (start - end >= MIN_HOLE_BYTES) step.dead.push([Math.max(end, PACK_HEADER.length), start])
      step.count++
      step.bytes += weight
      end = offset + bytes.length
    }
    return end > 0 && end < size ? [...steps, { from: end, count: 0, bytes: 0 }] : steps
  }

  async #copy(blocks: AsyncIterable<LiveBlock>): Promise<number> {
    const copies = this.#copies
    let count = 0
    for await (const { cid, bytes, oldSums } of blocks) {
      for (let wait = copies.backlog(); wait; wait = copies.backlog()) await wait
      copies.append(cid, bytes, oldSums)
      count++
    }
    await copies.sync()
    return count
  }

  async #cut(pack: number, fd: number, length: number): Promise<void> {
    const { disk, paths, index } = this.#repo
    if (length > 0) {
      disk.truncate(fd, length)
      await disk.sync(fd)
    } else {
      // Cut first, since a descriptor that another process has open would keep its space in use.
      await disk.cut(fd)
      await disk.remove(packPath(paths.packs, pack))
      await disk.remove(sumsPath(paths.sums, pack))
      await disk.syncDirectory(paths.packs)
    }
    await index.add([], { covered: [], cuts: [[pack, length]] }, { purpose: 'collect', durable: true, orKeep: true })
  }
}
