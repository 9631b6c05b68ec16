import { CidfsError } from '../errors.js'
import { formatCid } from '../ipld/cid.js'
import type { Session } from '../session/session.js'
import { ReadAhead, readRange, streamRange } from '../unixfs/file-reader.js'
import { isDirectory } from '../unixfs/node.js'
import { holdPath } from './hold.js'

const MAX_READ_BYTES = 2 ** 31

/** A file as it was when opened. Collection leaves it alone until it is closed. */
export interface File {
  readonly cid: string
  readonly size: number
  /** Short only at the end of the file. A seek costs the depth of the file's tree, not its offset. */
  read(offset?: number, length?: number): Promise<Uint8Array>
  /** The same, a piece at a time, in bounded memory. */
  stream(offset?: number, length?: number): AsyncIterable<Uint8Array>
  close(): Promise<void>
}

/** The file is in `openFiles` until it is closed. */
export async function openFile(session: Session, path: string, openFiles: Set<File>): Promise<File> {
  const { node, release } = await holdPath(session, path)
  if (node.type !== 'file') {
    await release()
    throw new CidfsError(isDirectory(node) ? 'EISDIR' : 'EINVAL', `${JSON.stringify(path)} is not a regular file`)
  }
  const { dag } = session
  const { content } = node
  const ahead = new ReadAhead(dag)
  const check = (offset: number, length: number): void => {
    if (!openFiles.has(file)) throw new CidfsError('EBADF', `${JSON.stringify(path)} has been closed`)
    if ([offset, length].every((value) => Number.isSafeInteger(value) && value >= 0)) return
    throw new CidfsError('EINVAL', `an offset and a length are whole numbers of bytes, not ${offset} and ${length}`)
  }
  const file: File = {
    cid: formatCid(node.cid),
    size: content.size,
    async read(offset = 0, length = content.size) {
      check(offset, length)
      if (Math.min(length, content.size - offset) > MAX_READ_BYTES) {
        throw new CidfsError('EFBIG', 'one read gives at most 2 GiB; use stream')
      }
      const parts = readRange(dag, content, offset, length)
      ahead.note(content, offset, length)
      return Buffer.concat(await parts)
    },
    async *stream(offset = 0, length = content.size) {
      check(offset, length)
      // Copies, since the pieces are views of cached blocks.
      for await (const piece of streamRange(dag, content, offset, length)) yield Buffer.from(piece)
    },
    close() {
      openFiles.delete(file)
      return release()
    },
  }
  openFiles.add(file)
  return file
}
