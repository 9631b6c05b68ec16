// Entries into a local tree. A large one is written by a second thread, while this one reads and verifies.
import { CidfsError, type Log } from '../../errors.js'
import type { Dag } from '../../unixfs/dag.js'
import { type Content, loadFileBlock } from '../../unixfs/file-blocks.js'
import { streamRange } from '../../unixfs/file-reader.js'
import type { Name } from '../../unixfs/name.js'
import { type Entry, isDevice, type Progress } from '../entry.js'
import { localFailure } from './failure.js'
import { HelperThread } from './helper-thread.js'
import { type Step, TreeWriter, type WriteAnswer, type WriteRequest, type WriterSettings } from './tree-writer.js'

/** A slab takes at least one part of a stream. */
const BATCH = { steps: 512, bytes: 2 * 1024 * 1024 }
const BATCHES_AHEAD = 6

export interface WriteOptions {
  /** Restore setuid and setgid bits, and capabilities. */
  readonly allowSuid?: boolean | undefined
  /** Make device nodes. */
  readonly allowDev?: boolean | undefined
  /** Replace files that are in the way. */
  readonly force?: boolean | undefined
  readonly progress?: Progress | undefined
}

export interface Written {
  entries: number
  bytes: number
}

/** `entries` are as `storedEntries` yields them. A directory that is there already is added to. */
export async function writeLocalTree(
  { dag, log }: { dag: Dag; log: Log },
  entries: AsyncIterable<Entry>,
  top: Name,
  options: WriteOptions,
): Promise<Written> {
  const { allowSuid = false, allowDev = false, force = false, progress } = options
  const batches = new Batches({ top, allowSuid, allowDev, force })
  const written = { entries: 0, bytes: 0 }
  let reading: readonly Name[] | undefined
  try {
    for await (const { content: stated, ...entry } of entries) {
      const isLeftOut = isDevice(entry.type) && !allowDev
      if (isLeftOut && entry.path.length === 0)
        throw new CidfsError('EPERM', 'that is a device node, which needs --allow-dev')
      const content = entry.linkTo || entry.type !== 'file' ? undefined : stated
      if (batches.isFull(0)) await batches.send()
      batches.addEntry(Object.assign(entry, { size: content?.size ?? 0 }))
      if (!isLeftOut) written.entries++
      if (!content?.size) continue
      reading = entry.path
      const leaf = await onlyLeafOf(dag, content)
      for await (const part of leaf ? [leaf] : streamRange(dag, content)) {
        if (batches.isFull(part.length)) await batches.send()
        batches.addBytes(part)
        progress?.(part.length)
      }
      reading = undefined
      written.bytes += content.size
    }
  } catch (error) {
    // A failure to write is thrown again here, and came first.
    await batches.end('abort')
    throw reading === undefined ? error : localFailure('write', [top, ...reading].join('/'), error)
  }
  for (const warning of await batches.end('finish')) log.warn(warning)
  return written
}

/** The bytes of a small file that is one block, which need none of a stream's machinery. */
async function onlyLeafOf(dag: Dag, content: Content): Promise<Buffer | undefined> {
  const block = content.size <= BATCH.bytes ? await loadFileBlock(dag, content) : undefined
  return block?.links.length === 0 ? block.data : undefined
}

/** Gathers steps for a `TreeWriter`, which is on another thread if they are more than one batch. */
class Batches {
  readonly #settings: WriterSettings
  readonly #answers: Promise<WriteAnswer>[] = []
  #helper: Promise<HelperThread<WriteRequest, WriteAnswer> | undefined> | undefined
  #writer: TreeWriter | undefined
  #steps: Step[] = []
  #slab = Buffer.allocUnsafeSlow(BATCH.bytes)
  #filled = 0

  constructor(settings: WriterSettings) {
    this.#settings = settings
  }

  isFull(moreBytes: number): boolean {
    return this.#steps.length >= BATCH.steps || this.#filled + moreBytes > BATCH.bytes
  }

  addEntry(entry: Exclude<Step, number>): void {
    this.#steps.push(entry)
  }

  addBytes(part: Buffer): void {
    this.#steps.push(part.length)
    this.#filled += part.copy(this.#slab, this.#filled)
  }

  async send(): Promise<void> {
    this.#helper ??= HelperThread.start(new URL('write-thread.js', import.meta.url))
    this.#post()
    const answer = this.#answers.length >= BATCHES_AHEAD ? await this.#answers.shift() : undefined
    if (answer !== undefined) this.#slab = Buffer.from(answer.slab)
    else this.#slab = Buffer.allocUnsafeSlow(BATCH.bytes)
  }

  /** Returns the warnings. */
  async end(end: NonNullable<WriteRequest['end']>): Promise<string[]> {
    try {
      this.#post(end)
      return (await (this.#answers.at(-1) as Promise<WriteAnswer>)).warnings
    } finally {
      ;(await this.#helper)?.close()
    }
  }

  #post(end?: WriteRequest['end']): void {
    const slab = this.#filled > 0 || end === undefined ? (this.#slab.buffer as ArrayBuffer) : new ArrayBuffer(0)
    const request = { settings: this.#settings, steps: this.#steps, slab, end }
    const answer = Promise.resolve(this.#helper).then((helper) => {
      if (helper !== undefined) return helper.call(request)
      this.#writer ??= new TreeWriter(this.#settings)
      return this.#writer.write(request)
    })
    // It is awaited in its turn, or a later one fails in the same way.
    answer.catch(() => {})
    this.#answers.push(answer)
    this.#steps = []
    this.#filled = 0
  }
}
