import { type CommandEntry, entry } from './entry.js'

export const NETWORK: readonly CommandEntry[] = [
  entry('push <path>', 'Send a tree to Kubo, and pin it there', () => import('../commands/push.js')),
  {
    usage: 'key',
    summary: 'Manage the keys whose directories are in ipns/',
    examples: ['$0 key gen site'],
    commands: [
      entry('gen <label>', 'Make a key', () => import('../commands/key-gen.js')),
      entry('ls', 'List the keys', () => import('../commands/key-ls.js')),
      entry('rm <label>', 'Remove a key and its directory', () => import('../commands/key-rm.js')),
      entry('import <label> <file>', "Add a key in Kubo's format", () => import('../commands/key-import.js')),
      entry('export <label>', "Write a key to a file in Kubo's format", () => import('../commands/key-export.js')),
    ],
  },
  {
    usage: 'name',
    summary: 'Publish and resolve IPNS names',
    examples: ['$0 name publish /mfs/site --key site'],
    commands: [
      entry('publish <path>', "Point a key's name at a path", () => import('../commands/name-publish.js')),
      entry('resolve [name]', 'Print the path that a name stands for', () => import('../commands/name-resolve.js')),
    ],
  },
]
