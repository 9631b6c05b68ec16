// liblzma and libbz2, run in the thread pool. Both keep their state in a structure that starts as zlib's does.
import { promisify } from 'node:util'
import koffi, { type LibraryHandle } from 'koffi'
import { CidfsError } from '../../errors.js'
import type { ByteReader } from '../byte-reader.js'
import { cutOff, damaged } from './faults.js'

const STEP_BYTES = 1024 * 1024
/** More than either structure takes. The libraries want what is not set to be zeros. */
const STREAM_BYTES = 256
/** Four times what `xz -9` needs. */
const MAX_XZ_MEMORY = 256 * 1024 * 1024

const Xz = { ok: 0, end: 1, memoryLimit: 6, run: 0 }
const Bzip2 = { ok: 0, end: 4 }

/** The calls of one library, on the structure. */
interface Calls {
  start(stream: Buffer): number
  /** Whether the stream has ended. */
  step(stream: Buffer): Promise<boolean>
  end(stream: Buffer): void
}

interface Codec {
  readonly libraries: readonly string[]
  readonly magic: Buffer
  readonly cursors: ReturnType<typeof koffi.struct>
  bind(library: LibraryHandle): Calls
}

type AsyncCall = (...args: unknown[]) => Promise<number>

const cursorsWith = (length: string, total: string | ReturnType<typeof koffi.array>): Codec['cursors'] =>
  koffi.struct({ input: 'uintptr_t', inputLeft: length, total, output: 'uintptr_t', outputLeft: length })

const CODECS: Readonly<Record<'xz' | 'bzip2', Codec>> = {
  xz: {
    libraries: ['liblzma.so.5', '/usr/lib/liblzma.5.dylib'],
    magic: Buffer.from('fd377a585a00', 'hex'),
    cursors: cursorsWith('size_t', 'uint64_t'),
    bind(library) {
      const start = library.func('int lzma_stream_decoder(void *stream, uint64_t memoryLimit, uint32_t flags)')
      const code = promisify(library.func('int lzma_code(void *stream, int action)').async) as AsyncCall
      return {
        start: (stream) => start(stream, MAX_XZ_MEMORY, 0),
        async step(stream) {
          const result = await code(stream, Xz.run)
          if (result === Xz.ok || result === Xz.end) return result === Xz.end
          if (result !== Xz.memoryLimit) throw damaged('xz', `liblzma gives error ${result}`)
          throw new CidfsError(
            'ENOTSUP',
            'its xz dictionary is over the limit of 256 MiB; pipe it through `xz -dc` first',
          )
        },
        end: library.func('void lzma_end(void *stream)'),
      }
    },
  },
  bzip2: {
    libraries: ['libbz2.so.1', 'libbz2.so.1.0', '/usr/lib/libbz2.1.0.dylib'],
    magic: Buffer.from('BZh'),
    cursors: cursorsWith('uint32_t', koffi.array('uint32_t', 2)),
    bind(library) {
      const start = library.func('int BZ2_bzDecompressInit(void *stream, int verbosity, int small)')
      const code = promisify(library.func('int BZ2_bzDecompress(void *stream)').async) as AsyncCall
      return {
        start: (stream) => start(stream, 0, 0),
        async step(stream) {
          const result = await code(stream)
          if (result === Bzip2.ok || result === Bzip2.end) return result === Bzip2.end
          throw damaged('bzip2', `libbz2 gives error ${result}`)
        },
        end: library.func('int BZ2_bzDecompressEnd(void *stream)'),
      }
    },
  },
}

function load(format: string, { libraries, bind }: Codec): Calls {
  for (const name of libraries) {
    try {
      return bind(koffi.load(name))
    } catch {
      // It may be under the next name.
    }
  }
  const cure = `install the package of ${format}, or pipe it through \`${format} -dc\` first`
  throw new CidfsError('ENOTSUP', `it is compressed with ${format}, and ${libraries[0]} is missing; ${cure}`)
}

/** Reads streams one after another, as parallel compressors write them. Zeros may pad each. */
export async function* decodeWithLibrary(format: keyof typeof CODECS, reader: ByteReader): AsyncGenerator<Buffer> {
  const codec = CODECS[format]
  const calls = load(format, codec)
  while (await skipZeros(reader)) {
    if (!codec.magic.equals(await reader.peek(codec.magic.length))) throw damaged(format, 'something else follows it')
    yield* decodeStream(format, codec, calls, reader)
  }
}

/** Returns false at the end. */
async function skipZeros(reader: ByteReader): Promise<boolean> {
  for (let bytes = await reader.peekSome(); bytes.length > 0; bytes = await reader.peekSome()) {
    const at = bytes.findIndex((byte) => byte !== 0)
    await reader.skip(at < 0 ? bytes.length : at)
    if (at >= 0) return true
  }
  return false
}

async function* decodeStream(format: string, codec: Codec, calls: Calls, reader: ByteReader): AsyncGenerator<Buffer> {
  // libbz2 remembers the structure's address, and a buffer of its own never moves.
  const stream = Buffer.allocUnsafeSlow(STREAM_BYTES).fill(0)
  if (calls.start(stream) !== 0) throw new CidfsError('ENOMEM', `there is no memory to read ${format}`)
  try {
    for (let space = Buffer.alloc(0), hasEnded = false; !hasEnded; ) {
      const input = await reader.peekSome()
      if (space.length === 0) space = Buffer.allocUnsafeSlow(STEP_BYTES)
      koffi.encode(stream, codec.cursors, {
        ...koffi.decode(stream, codec.cursors),
        input: input.length > 0 ? koffi.address(input) : 0,
        inputLeft: input.length,
        output: koffi.address(space),
        outputLeft: space.length,
      })
      hasEnded = await calls.step(stream)
      const { inputLeft, outputLeft } = koffi.decode(stream, codec.cursors)
      const produced = space.length - Number(outputLeft)
      if (input.length === 0 && produced === 0 && !hasEnded) throw cutOff(format)
      await reader.skip(input.length - Number(inputLeft))
      if (produced > 0) yield space.subarray(0, produced)
      space = space.subarray(produced)
    }
  } finally {
    calls.end(stream)
  }
}
