// What a test needs from the machine. Without it the test is skipped, or under CIDFS_TEST_STRICT fails.
import { spawnSync } from 'node:child_process'
import { accessSync, constants, existsSync } from 'node:fs'
import { fileURLToPath } from 'node:url'

export const VECTORS = fileURLToPath(new URL('../../../shared/vectors', import.meta.url))

/** For `describe.runIf` and `it.runIf`. */
export function available(what, isThere) {
  if (!isThere && process.env.CIDFS_TEST_STRICT) throw new Error(`these tests need ${what}, and must not be skipped`)
  return isThere
}

function canOpenFuse() {
  if (process.platform === 'darwin') return existsSync('/Library/Filesystems/macfuse.fs')
  try {
    accessSync('/dev/fuse', constants.R_OK | constants.W_OK)
    return true
  } catch {
    return false
  }
}

export const hasVectors = () => available(VECTORS, existsSync(VECTORS))
export const canMount = () => available('FUSE', canOpenFuse())
export const isRoot = () => available('root on Linux', process.platform === 'linux' && process.getuid() === 0)
export const hasTools = (...tools) =>
  tools.every((tool) => available(tool, spawnSync('sh', ['-c', 'command -v "$0"', tool]).status === 0))
