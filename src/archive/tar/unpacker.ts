import { CidfsError } from '../../errors.js'
import type { Cid } from '../../ipld/cid.js'
import { MAX_FILE_BYTES } from '../../unixfs/block.js'
import { type Name, quoteName } from '../../unixfs/name.js'
import { ByteReader, type Chunks } from '../byte-reader.js'
import { DEFAULT_LIMITS, type Limits } from '../limits.js'
import { type Privileged, PrivilegedPaths } from '../privileged.js'
import { type BuildOptions, TreeBuilder } from '../tree-builder.js'
import { BLOCK_BYTES, malformedTar, paddingAfter, startsLikeHeader, ZERO_BLOCK } from './header.js'
import { type Member, notATar, readMember } from './member.js'
import { entryOf, pathOf, storeContent } from './member-entry.js'

export interface UnpackOptions extends BuildOptions, Limits {
  /** Leave out the attributes that `tar export` marked as never stored, so that the CID comes back. */
  readonly keepAbsent?: boolean | undefined
}

/** Of all that was read, whether or not something later replaced it. */
export interface Counts {
  entries: number
  /** The sizes of the files, holes included. */
  bytes: number
  skipped: number
}

export interface Unpacked extends Privileged {
  readonly cid: Cid
  readonly counts: Counts
}

/** Makes an archive a layer of an image. Returns a promise for a member that it deals with itself. */
export type Whiteouts = (path: readonly Name[]) => Promise<void> | undefined

/** Unpacks tar streams, one over another, into one tree. Nothing touches the disk but the blocks. */
export class Unpacker {
  readonly builder: TreeBuilder
  readonly #options: UnpackOptions
  readonly #privileged: PrivilegedPaths
  readonly #counts: Counts = { entries: 0, bytes: 0, skipped: 0 }
  #streamBytes = 0

  /** With `lower`, it goes on from where another one finished. */
  static async open(options: UnpackOptions, lower?: Unpacked): Promise<Unpacker> {
    const unpacker = new Unpacker(options, await TreeBuilder.open(options, lower?.cid))
    Object.assign(unpacker.#counts, lower?.counts)
    if (lower !== undefined) unpacker.#privileged.adopt(lower)
    return unpacker
  }

  private constructor(options: UnpackOptions, builder: TreeBuilder) {
    this.#options = options
    this.builder = builder
    this.#privileged = new PrivilegedPaths(builder)
  }

  /** Reads an uncompressed stream to its end. */
  async unpack(chunks: Chunks, whiteouts?: Whiteouts): Promise<void> {
    const reader = new ByteReader(this.#counted(chunks), 'the archive')
    // A digest says whether a layer is whole, and some tools write neither the last padding nor the end marker.
    const isLayer = whiteouts !== undefined
    try {
      const start = await reader.peek(BLOCK_BYTES)
      if (start.length === 0 && !isLayer) throw new CidfsError('EIO', 'it is empty')
      if (start.length > 0 && start.length < BLOCK_BYTES && !startsLikeHeader(start)) throw notATar()
      const globals = new Map<string, string>()
      for (;;) {
        const member = await readMember(reader, globals)
        if (member === 'marker') return await this.#readPastEnd(reader, isLayer)
        if (member === 'end') {
          if (!isLayer) this.#options.log.warn('the archive has no end marker, so later members may be missing')
          return
        }
        const end = reader.position + member.storedSize
        await this.#take(reader, member, whiteouts)
        if (reader.position < end) await reader.skip(end - reader.position)
        const padding = paddingAfter(member.storedSize)
        await reader.read(isLayer ? (await reader.peek(padding)).length : padding)
        await this.builder.tree.pace()
      }
    } finally {
      await reader.close()
    }
  }

  /** Stores the tree as it stands. More can be unpacked over it. */
  async finish(): Promise<Unpacked> {
    const privileged = await this.#privileged.list()
    return { cid: await this.builder.finish(), counts: { ...this.#counts }, ...privileged }
  }

  async #take(reader: ByteReader, member: Member, whiteouts: Whiteouts | undefined): Promise<void> {
    const { log, keepAbsent, maxEntries = DEFAULT_LIMITS.maxEntries } = this.#options
    const size = member.sparse?.size ?? member.storedSize
    this.#counts.bytes += size
    this.#checkSize(this.#counts.bytes)
    if (size > MAX_FILE_BYTES) throw new CidfsError('EFBIG', `${quoteName(member.name)} is over the limit of 1 PiB`)
    this.#counts.entries++

    const path = pathOf(member.name)
    const whiteout = whiteouts?.(path)
    if (whiteout !== undefined) await whiteout
    else {
      const entry = entryOf(member, path, log)
      const content = member.type === 'file' ? await storeContent(this.#options, reader, member) : undefined
      const placed = await this.builder.add({ ...entry, content, absent: keepAbsent ? entry.absent : undefined })
      if (placed === undefined) this.#counts.skipped++
      else await this.#privileged.note(placed, entry)
    }
    if (this.#counts.entries + this.builder.impliedDirectories > maxEntries) {
      throw new CidfsError('EFBIG', `it has more than ${maxEntries} entries; raise the limit with --max-entries`)
    }
  }

  /** Checksums and digests are only checked at the end of the stream. */
  async #readPastEnd(reader: ByteReader, isLayer: boolean): Promise<void> {
    const next = await reader.peek(BLOCK_BYTES)
    // After a whole member, GNU tar takes half a marker for the end.
    if (!next.equals(ZERO_BLOCK.subarray(0, next.length)) && (isLayer || reader.position === BLOCK_BYTES)) {
      throw malformedTar(`the header at byte ${reader.position - BLOCK_BYTES} is all zeros`)
    }
    let isPadding = true
    for await (const bytes of reader.rest()) isPadding &&= bytes.equals(Buffer.alloc(bytes.length))
    if (!isPadding) this.#options.log.warn('ignored what follows the end of the archive')
  }

  /** Headers and padding can be made to expand without end too. */
  async *#counted(chunks: Chunks): AsyncGenerator<Uint8Array> {
    for await (const chunk of chunks) {
      this.#streamBytes += chunk.length
      this.#checkSize(this.#streamBytes)
      yield chunk
    }
  }

  #checkSize(bytes: number): void {
    const { maxSize = DEFAULT_LIMITS.maxSize } = this.#options
    if (bytes <= maxSize) return
    throw new CidfsError('EFBIG', `it expands to more than ${maxSize} bytes; raise the limit with --max-size`)
  }
}
