// Where cidfs cannot run at all. What only mounting needs is for `cidfs doctor`.
import { createRequire } from 'node:module'
import { messageOf } from '../errors.js'

const OLDEST_NODE = [20, 19] as const

export function faultOfPlatform(platform: string, nodeVersion: string): string | undefined {
  if (platform === 'win32') return 'Windows is not supported; run cidfs under WSL 2'
  const [major = 0, minor = 0] = nodeVersion.split('.').map(Number)
  const isOld = (major - OLDEST_NODE[0] || minor - OLDEST_NODE[1]) < 0
  return isOld ? `Node ${nodeVersion} is too old; install Node ${OLDEST_NODE.join('.')} or later` : undefined
}

/** koffi makes the system calls that Node lacks, and every repo needs some. */
export function faultOfNativeCode(): string | undefined {
  try {
    createRequire(import.meta.url)('koffi')
    return undefined
  } catch (error) {
    const cure = 'install cidfs without --omit=optional, on macOS or on Linux with glibc 2.28 or musl'
    return `the package koffi does not load on ${process.platform} ${process.arch} (${messageOf(error).split('\n')[0]}); ${cure}`
  }
}
