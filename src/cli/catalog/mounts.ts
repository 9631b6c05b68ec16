import { type CommandEntry, entry } from './entry.js'

export const MOUNTS: readonly CommandEntry[] = [
  entry('mount [dir]', 'Mount ipfs/, ipns/ and mfs/, or one tree', () => import('../commands/mount.js')),
  entry('unmount [dir]', 'Commit and unmount', () => import('../commands/unmount.js')),
  entry('status', 'Show what is mounted and what is unsaved', () => import('../commands/status.js')),
  entry('stats', 'Show what a running mount is doing', () => import('../commands/stats.js')),
  entry('doctor', 'Say why mounting fails here, and the cure', () => import('../commands/doctor.js')),
  entry('serve', 'Serve /ipfs and /ipns over HTTP, read-only', () => import('../commands/serve.js')),
]
