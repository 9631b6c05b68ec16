import { CidfsError, errnoOf } from '../errors.js'
import type { FileNode } from '../mfs/file.js'
import { PAGE_BYTES } from './sizes.js'

const pageStart = (offset: number): number => offset - (offset % PAGE_BYTES)

async function nextData(node: FileNode, offset: number): Promise<number | undefined> {
  try {
    return await node.seek(offset, 'data')
  } catch (error) {
    if (errnoOf(error) === 'ENXIO') return undefined
    throw error
  }
}

/** Unsaved edits know their holes to the byte, and programs expect whole blocks, so a page with any data is all data. */
export async function seekData(node: FileNode, offset: number): Promise<number> {
  const found = offset < node.size ? await nextData(node, pageStart(offset)) : undefined
  if (found === undefined) throw new CidfsError('ENXIO', 'there is no data after the offset')
  return Math.max(offset, pageStart(found))
}

/** The end of the file counts as a hole. */
export async function seekHole(node: FileNode, offset: number): Promise<number> {
  if (offset >= node.size) throw new CidfsError('ENXIO', 'the offset is not within the file')
  for (let from = pageStart(offset); from < node.size; ) {
    const page = pageStart((await node.seek(from, 'hole')) + PAGE_BYTES - 1)
    const data = await nextData(node, page)
    if (data === undefined || data >= page + PAGE_BYTES) return Math.min(Math.max(offset, page), node.size)
    from = page + PAGE_BYTES
  }
  return node.size
}
