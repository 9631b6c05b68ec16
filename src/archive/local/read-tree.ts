// A local tree as entries. A large one is read and hashed by a second thread, while this one stores.
import { closeSync, openSync, read, statSync } from 'node:fs'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { promisify } from 'node:util'
import { CidfsError } from '../../errors.js'
import { Codec, sha256Cid } from '../../ipld/cid.js'
import type { TreeOptions } from '../../mfs/tree.js'
import { type Content, putLeaf } from '../../unixfs/file-blocks.js'
import { writeContent } from '../../unixfs/file-writer.js'
import { type Name, nameToBytes } from '../../unixfs/name.js'
import type { Entry, Progress } from '../entry.js'
import { type Extent, writeSparseContent } from '../sparse-content.js'
import { localFailure } from './failure.js'
import { HelperThread } from './helper-thread.js'
import { type Batch, identityOf, localOf, READ_FLAGS, type Scan, type Scanned, Scanner } from './scan.js'
import type { ScanRequest } from './scan-thread.js'
import { seek } from './syscalls.js'

const readAsync = promisify(read)

const BATCHES_AHEAD = 8
const SYNC_AFTER_BYTES = 96 * 1024 * 1024

export interface ReadOptions extends TreeOptions {
  readonly progress?: Progress | undefined
  /** The repo's directory. It is left out, for it grows as it is read and holds private keys. */
  readonly repoDir?: string | undefined
  /**
   * The store's `sync`, which is called now and then. The disk then works meanwhile, and a few blocks that wait to be
   * written cannot keep many batches in memory.
   */
  readonly sync: () => Promise<void>
}

export interface LocalEntry extends Entry {
  /** Whether the file has other names, in the tree or outside it. */
  readonly isLinked: boolean
}

/** Depth first, with each file's content stored. No symlink is followed, not even at the top. */
export async function* localEntries(options: ReadOptions, top: Name): AsyncGenerator<LocalEntry> {
  const { dag, profile, lens, log, progress, repoDir } = options
  const repo = repoDir === undefined ? undefined : identityOf(statSync(repoDir, { bigint: true }))
  const scan = { top, repo, schema: lens.schema, chunkSize: profile.chunkSize, pending: [''], linked: new Map() }
  let syncing: Promise<void> | undefined
  let unsynced = 0
  for await (const { found, slab = new ArrayBuffer(0), warnings } of batchesOf(scan)) {
    for (const warning of warnings) log.warn(warning)
    let start = 0
    for (const scanned of found) {
      const { path, type, mode, uid, gid, mtime, xattrs, major, minor, target, length, digest, unread } = scanned
      let content: Content | undefined
      try {
        if (unread !== undefined) content = await storeFile(options, localOf(top, path), unread)
        else if (length !== undefined) {
          const bytes = Buffer.from(slab, start, length)
          start += length
          content = profile.rawLeaves
            ? { cid: sha256Cid(1, Codec.raw, digest as string), tsize: length, size: length }
            : undefined
          if (content) await dag.store.put(content.cid, bytes)
          else content = await putLeaf(dag, profile, bytes)
        }
      } catch (error) {
        throw localFailure('add', localOf(top, path), error)
      }
      const [names, linkTo, isLinked] = [
        path === '' ? [] : path.split('/'),
        scanned.linkTo?.split('/'),
        scanned.isLinked === true,
      ]
      yield { path: names, type, mode, uid, gid, mtime, xattrs, major, minor, target, content, linkTo, isLinked }
    }
    progress?.(start)
    unsynced += start
    if (unsynced < SYNC_AFTER_BYTES) continue
    await syncing
    // The sync that makes the result durable meets any failure again.
    syncing = options.sync().catch(() => {})
    unsynced = 0
  }
}

/** This thread scans until the other one is ready, which for a small tree is never started. */
async function* batchesOf(scan: Scan): AsyncGenerator<Batch> {
  const scanner = new Scanner(scan)
  let starting: Promise<HelperThread<ScanRequest, Batch> | undefined> | undefined
  let helper: HelperThread<ScanRequest, Batch> | undefined
  try {
    while (helper === undefined) {
      const batch = scanner.next()
      if (!batch.isLast) {
        starting ??= HelperThread.start<ScanRequest, Batch>(new URL('scan-thread.js', import.meta.url)).then(
          (started) => {
            helper = started
            return started
          },
        )
      }
      yield batch
      if (batch.isLast) return
      await nextTurn()
    }
    const ready: HelperThread<ScanRequest, Batch> = helper
    const asked = Array.from({ length: BATCHES_AHEAD }, (_, index) => ready.call(index === 0 ? { scan } : {}))
    for (;;) {
      const batch = await (asked.shift() as Promise<Batch>)
      if (!batch.isLast) asked.push(ready.call({}))
      yield batch
      if (batch.isLast) return
      // The store's writes go on only when the event loop turns.
      await nextTurn()
    }
  } finally {
    void starting?.then((started) => started?.close())
  }
}

async function storeFile(
  options: ReadOptions,
  local: Name,
  { size, isSparse }: NonNullable<Scanned['unread']>,
): Promise<Content | undefined> {
  const { dag, profile } = options
  const fd = openSync(nameToBytes(local), READ_FLAGS)
  try {
    if (isSparse) return await writeSparseContent(dag, profile, size, extentsOf(options, fd, size))
    // One that has outgrown its stated size is read to its end.
    return await writeContent(dag, profile, readRange(options, fd, 0, size > profile.chunkSize ? size : Infinity))
  } finally {
    closeSync(fd)
  }
}

async function* extentsOf(options: ReadOptions, fd: number, size: number): AsyncGenerator<Extent> {
  for (let at = seek(fd, 0, 'data'); at !== undefined && at < size; at = seek(fd, at, 'data')) {
    for await (const bytes of readRange(options, fd, at, Math.min(seek(fd, at, 'hole') ?? size, size))) {
      yield [at, bytes]
      at += bytes.length
    }
  }
}

/** In whole chunks, which the store takes over without a copy. */
async function* readRange(options: ReadOptions, fd: number, from: number, to: number): AsyncGenerator<Buffer> {
  for (let at = from; at < to; ) {
    const buffer = Buffer.allocUnsafeSlow(Math.min(options.profile.chunkSize, to - at))
    const { bytesRead } = await readAsync(fd, buffer, 0, buffer.length, at)
    if (bytesRead === 0 && to === Infinity) return
    if (bytesRead === 0) throw new CidfsError('EIO', 'it shrank while it was being read')
    options.progress?.(bytesRead)
    yield buffer.subarray(0, bytesRead)
    at += bytesRead
  }
}
