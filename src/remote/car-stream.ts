import { type Cid, cidFromBytes, measureCid } from '../ipld/cid.js'
import { MAX_SECTION_BYTES } from '../ipld/store.js'
import { RemoteFailure } from './failure.js'

/** The unverified blocks of a CARv1. A section is refused by its declared length, before any memory goes to it. */
export async function* carBlocks(chunks: AsyncIterable<Buffer>): AsyncGenerator<{ cid: Cid; bytes: Buffer }> {
  let isHeader = true
  for await (const section of sections(chunks)) {
    if (isHeader) {
      isHeader = false
      continue
    }
    const length = measureCid(section, 0, section.length)
    yield { cid: cidFromBytes(section, 0, length), bytes: section.subarray(length) }
  }
}

async function* sections(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let length = 0
  let scale = 1
  let section: Buffer | undefined
  let filled = 0
  for await (const chunk of chunks) {
    for (let at = 0; at < chunk.length; ) {
      if (section === undefined) {
        const byte = chunk[at++] as number
        length += (byte & 0x7f) * scale
        scale *= 128
        if (length > MAX_SECTION_BYTES || scale > 2 ** 28)
          throw new RemoteFailure('broken', 'its CAR has a block over 2 MiB')
        if (byte < 0x80) section = Buffer.allocUnsafe(length)
        continue
      }
      const copied = chunk.copy(section, filled, at)
      at += copied
      filled += copied
      if (filled < length) continue
      yield section
      ;[section, length, scale, filled] = [undefined, 0, 1, 0]
    }
  }
}
