// zstd through libzstd, in the thread pool: the copy inside Node 22 and later, or else the system's.
import { promisify } from 'node:util'
import koffi from 'koffi'
import { cutOff, damaged, windowTooLarge } from './faults.js'

const NODE_ITSELF = null
const LIBRARIES = [NODE_ITSELF, 'libzstd.so.1', '/opt/homebrew/lib/libzstd.1.dylib', '/usr/local/lib/libzstd.1.dylib']
const STEP_BYTES = 1024 * 1024
/** `ZSTD_error_frameParameter_windowTooLarge`. */
const WINDOW_TOO_LARGE = 16

/** `ZSTD_inBuffer` and `ZSTD_outBuffer`. The library advances `position`. */
const Cursor = koffi.struct({ bytes: 'void *', size: 'size_t', position: 'size_t' })

type Decoder = (chunks: AsyncIterable<Buffer>) => AsyncGenerator<Buffer>

function load(): ReturnType<typeof koffi.load> | undefined {
  for (const name of LIBRARIES) {
    try {
      // Without `deep`, a library's calls to itself would reach Node's copy, of another version, and decode wrongly.
      const library = koffi.load(name, { deep: true })
      library.func('void *ZSTD_createDStream()')
      return library
    } catch {
      // It may be under the next name.
    }
  }
  return undefined
}

/** Undefined if the library is not installed. */
export function systemZstd(): Decoder | undefined {
  const library = load()
  if (library === undefined) return undefined
  const cursor = koffi.inout(koffi.pointer(Cursor))
  const create = library.func('void *ZSTD_createDStream()')
  const free = library.func('size_t ZSTD_freeDStream(void *stream)')
  const errorName = library.func('const char *ZSTD_getErrorName(intptr_t result)')
  // Errors are small negative numbers, and zero is the end of a frame.
  const step = promisify(library.func('ZSTD_decompressStream', 'intptr_t', ['void *', cursor, cursor]).async) as (
    ...args: unknown[]
  ) => Promise<number>

  return async function* (chunks) {
    const stream = create()
    let result = 0
    let space = Buffer.alloc(0)
    try {
      for await (let rest of chunks) {
        // A full output may mean that the library holds more, unless the frame has ended.
        while (rest.length > 0 || (space.length === 0 && result !== 0)) {
          if (space.length === 0) space = Buffer.allocUnsafeSlow(STEP_BYTES)
          const input = { bytes: rest, size: rest.length, position: 0 }
          const output = { bytes: space, size: space.length, position: 0 }
          result = Number(await step(stream, output, input))
          if (result === -WINDOW_TOO_LARGE) throw windowTooLarge()
          if (result < 0) throw damaged('zstd', errorName(result))
          if (output.position > 0) yield space.subarray(0, output.position)
          rest = rest.subarray(input.position)
          space = space.subarray(output.position)
        }
      }
      if (result !== 0) throw cutOff('zstd')
    } finally {
      free(stream)
    }
  }
}
