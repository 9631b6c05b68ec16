import { type CommandEntry, entry } from './entry.js'

export const UPKEEP: readonly CommandEntry[] = [
  {
    usage: 'pin',
    summary: 'Choose what gc keeps',
    examples: ['$0 pin add /mfs/site'],
    commands: [
      entry('add <paths..>', 'Fetch whole trees and keep them', () => import('../commands/pin-add.js')),
      entry('rm <paths..>', 'Stop keeping trees', () => import('../commands/pin-rm.js')),
      entry('ls', 'List the pinned CIDs', () => import('../commands/pin-ls.js')),
      {
        usage: 'remote',
        summary: 'Use a pinning service',
        examples: ['$0 pin remote ls --service mine'],
        commands: [
          entry('add <path>', 'Ask the service to keep a tree', () => import('../commands/pin-remote-add.js')),
          entry('rm <path>', 'Ask it to stop', () => import('../commands/pin-remote-rm.js')),
          entry('ls', 'List its pins', () => import('../commands/pin-remote-ls.js')),
        ],
      },
    ],
  },
  entry('gc', 'Remove the blocks that nothing uses', () => import('../commands/gc.js')),
  entry('fsck', 'Verify every block and tree', () => import('../commands/fsck.js')),
  {
    usage: 'config',
    summary: "Read and change the settings, which have Kubo's keys",
    examples: ['$0 config set Mounts.Attribs maximal'],
    commands: [
      entry('get <key>', 'Print one value', () => import('../commands/config-get.js')),
      entry('set <key> <value>', 'Change one value', () => import('../commands/config-set.js')),
      entry('show', 'Print the file, without its secrets', () => import('../commands/config-show.js')),
      entry('check', 'Say which keys count, and which are wrong', () => import('../commands/config-check.js')),
      {
        usage: 'profile',
        summary: 'Change several values at once',
        examples: ['$0 config profile apply unixfs-v0-2015'],
        commands: [entry('apply <name>', 'Apply a profile', () => import('../commands/config-profile-apply.js'))],
      },
    ],
  },
  entry('completion [shell]', 'Print a completion script for bash or zsh', () => import('../commands/completion.js')),
]
