import { execFileSync } from 'node:child_process'
import { describe, expect, it } from 'vitest'
import { ByteReader } from '../../../src/archive/byte-reader.js'
import { portableZstd } from '../../../src/archive/compression/portable-zstd.js'
import { systemZstd } from '../../../src/archive/compression/system-zstd.js'
import { available, hasTools } from '../../support/requirements.js'
import { keystream } from '../../support/vector-trees.js'
import { collect, failureOf } from '../support.js'

const DECODERS = { system: systemZstd(), portable: (chunks) => portableZstd(new ByteReader(chunks, 'the stream')) }
const SKIPPABLE = Buffer.from('532a4d1803000000010203', 'hex')

const zstd = (input, ...flags) => execFileSync('zstd', ['-c', ...flags], { input })
const noise = keystream('zstd')
const mixed = Buffer.concat([noise(200_000), Buffer.alloc(2 ** 21), Buffer.from(noise(100_001).toString('hex'))])

for (const [name, decoder] of Object.entries(DECODERS)) {
  describe.runIf(hasTools('zstd') && available('libzstd', decoder))(`the ${name} decoder`, () => {
    const decode = (bytes, step = 70_000) => {
      const pieces = Array.from({ length: Math.ceil(bytes.length / step) }, (_, i) =>
        bytes.subarray(i * step).subarray(0, step),
      )
      return collect((write) => write(decoder(pieces)))
    }

    it('reads raw, repeated and compressed blocks, and output that ends on a step', async () => {
      for (const bytes of [mixed, Buffer.alloc(2 ** 21)]) expect((await decode(zstd(bytes))).equals(bytes)).toBe(true)
    })

    it('reads many frames of every kind, among skippable ones', async () => {
      const parts = [0, 1, 5, 31, 32, 45, 300, 70_000].map(noise)
      const flags = (part, at) => [[], ['--no-check'], [`--stream-size=${part.length}`]][at % 3]
      const frames = parts.flatMap((part, at) => [SKIPPABLE, zstd(part, ...flags(part, at))])
      expect((await decode(Buffer.concat([...frames, SKIPPABLE]), 97)).equals(Buffer.concat(parts))).toBe(true)
    })

    it('refuses a stream that is cut off, damaged, or wants too much memory', async () => {
      const frame = zstd(noise(1000))
      expect(await failureOf(decode(frame.subarray(0, -1)))).toBe('the zstd stream is cut off')
      expect(await failureOf(decode(Buffer.from(frame).fill(0, 500, 510)))).toMatch(/damaged.*checksum/)
      expect(await failureOf(decode(zstd(noise(10), '--long=28')))).toContain('over the limit of 128 MiB')
    })
  })
}
