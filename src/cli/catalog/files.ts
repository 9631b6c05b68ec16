import { type CommandEntry, entry } from './entry.js'

export const FILES: readonly CommandEntry[] = [
  entry('add <local>', 'Store a local file or directory, and print its CID', () => import('../commands/add.js')),
  entry('get <path> <local>', 'Copy a tree to the local disk', () => import('../commands/get.js')),
  entry('stat <path>', "Show a path's CID and attributes", () => import('../commands/stat.js')),
  entry('cp <path> <dest>', 'Put a tree into /mfs without copying its data', () => import('../commands/cp.js')),
  entry('rm <path>', 'Remove a tree from /mfs, even one that cannot be read', () => import('../commands/rm.js')),
]
