import type { Command } from './command.js'

export type CommandEntry = { readonly usage: string; readonly summary: string } & (
  | { readonly load: () => Promise<{ command: Command }> }
  | { readonly commands: readonly CommandEntry[]; readonly examples: readonly string[] }
)

const entry = (usage: string, summary: string, load: () => Promise<{ command: Command }>): CommandEntry => ({
  usage,
  summary,
  load,
})

/** In the order of `--help`. A command's file is loaded only when it is used. */
export const COMMANDS: readonly CommandEntry[] = [
  entry('mount [dir]', 'Mount ipfs/, ipns/ and mfs/, or one tree', () => import('./commands/mount.js')),
  entry('unmount [dir]', 'Commit and unmount', () => import('./commands/unmount.js')),
  entry('status', 'Show what is mounted and what is unsaved', () => import('./commands/status.js')),

  entry('stat <path>', "Show a path's CID and attributes", () => import('./commands/stat.js')),
  entry('cp <path> <dest>', 'Put a tree into /mfs without copying its data', () => import('./commands/cp.js')),
  entry('rm <path>', 'Remove a tree from /mfs, even one that cannot be read', () => import('./commands/rm.js')),

  {
    usage: 'pin',
    summary: 'Choose what gc keeps',
    examples: ['$0 pin add /mfs/site'],
    commands: [
      entry('add <paths..>', 'Fetch whole trees and keep them', () => import('./commands/pin-add.js')),
      entry('rm <paths..>', 'Stop keeping trees', () => import('./commands/pin-rm.js')),
      entry('ls', 'List the pinned CIDs', () => import('./commands/pin-ls.js')),
    ],
  },
  entry('gc', 'Remove the blocks that nothing uses', () => import('./commands/gc.js')),
  entry('fsck', 'Verify every block and tree', () => import('./commands/fsck.js')),
]
