import { execFileSync } from 'node:child_process'
import { describe, expect, it } from 'vitest'
import { decompress } from '../../../src/archive/compression/decompress.js'
import { hasTools } from '../../support/requirements.js'
import { keystream } from '../../support/vector-trees.js'
import { collect, failureOf } from '../support.js'

const noise = keystream('formats')
const mixed = Buffer.concat([noise(100_000), Buffer.alloc(2 ** 21), Buffer.from(noise(50_001).toString('hex'))])

function decode(bytes, step = 30_000) {
  const pieces = Array.from({ length: Math.ceil(bytes.length / step) }, (_, at) =>
    bytes.subarray(at * step, (at + 1) * step),
  )
  return collect((write) => write(decompress(pieces)))
}

for (const format of ['xz', 'bzip2']) {
  describe.runIf(hasTools(format))(format, () => {
    const compress = (input) => execFileSync(format, ['-1c'], { input })

    it('reads output of any length, also one that ends on a step', async () => {
      for (const bytes of [mixed, Buffer.alloc(2 ** 21)])
        expect((await decode(compress(bytes))).equals(bytes)).toBe(true)
    })

    it('reads several streams, with zeros after them, in any pieces', async () => {
      const parts = [700, 0, 1, 300].map(noise)
      const joined = Buffer.concat([...parts.map(compress), Buffer.alloc(8)])
      for (const step of [7, joined.length]) expect(await decode(joined, step)).toEqual(Buffer.concat(parts))
    })

    it('refuses a stream that is cut off, damaged, or followed by something else', async () => {
      const stream = compress(noise(1000))
      expect(await failureOf(decode(stream.subarray(0, -1)))).toBe(`the ${format} stream is cut off`)
      expect(await failureOf(decode(Buffer.from(stream).fill(0, 500, 502)))).toContain('is damaged')
      expect(await failureOf(decode(Buffer.concat([stream, Buffer.from('junk')])))).toContain('something else follows')
    })
  })
}

it.each([
  ['504b03040a00', 'a zip archive'],
  ['04224d186440', '`lz4 -dc`'],
  ['4c5a495001', '`lzip -dc`'],
  ['1f9d9066', '`gzip -dc`'],
  ['5d00008000', '`xz -dc`'],
  ['377abcaf271c0004', 'a 7z archive'],
  ['213c617263683e0a64', 'dpkg-deb'],
  ['3aa265726f6f747381', 'cidfs car import'],
])('names the format that starts with %s', async (hex, advice) => {
  expect(await failureOf(decode(Buffer.from(hex, 'hex')))).toContain(advice)
})
