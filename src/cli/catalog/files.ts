import { type CommandEntry, entry } from './entry.js'

export const FILES: readonly CommandEntry[] = [
  entry('add <local>', 'Store a local file or directory, and print its CID', () => import('../commands/add.js')),
  entry('get <path> <local>', 'Copy a tree to the local disk', () => import('../commands/get.js')),
  entry('ls <path>', 'List a directory, with no mount', () => import('../commands/ls.js')),
  { ...entry('cat <path>', 'Print a file, with no mount', () => import('../commands/cat.js')), cedes: 'ca' },
  entry('stat <path>', "Show a path's CID and attributes", () => import('../commands/stat.js')),
  entry('cp <path> <dest>', 'Put a tree into /mfs without copying its data', () => import('../commands/cp.js')),
  entry('rm <path>', 'Remove a tree from /mfs, even one that cannot be read', () => import('../commands/rm.js')),
  {
    usage: 'snapshot',
    summary: 'Keep trees under names',
    examples: ['$0 snapshot add before-upgrade'],
    commands: [
      entry('add <name> [path]', 'Keep a tree as it is now', () => import('../commands/snapshot-add.js')),
      entry('ls', 'List the snapshots', () => import('../commands/snapshot-ls.js')),
      entry('rm <name>', 'Remove a snapshot', () => import('../commands/snapshot-rm.js')),
    ],
  },
  entry('log [path]', 'List the versions of a path', () => import('../commands/log.js')),
  entry('diff <old> <new>', 'List what differs between two trees', () => import('../commands/diff.js')),
  entry('restore <path>', 'Put a path back as it was', () => import('../commands/restore.js')),
]
