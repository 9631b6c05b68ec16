import { type CommandEntry, entry } from './entry.js'

export const NETWORK: readonly CommandEntry[] = [
  entry('push <path>', 'Send a tree to Kubo, and pin it there', () => import('../commands/push.js')),
  {
    usage: 'share',
    summary: 'Offer trees to other peers',
    examples: ['$0 share add /mfs/photos'],
    commands: [
      entry(
        'add <paths..>',
        'Offer trees as they are now, and keep them from gc',
        () => import('../commands/share-add.js'),
      ),
      entry('rm <paths..>', 'Stop offering trees', () => import('../commands/share-rm.js')),
      entry('ls', 'List the shared trees', () => import('../commands/share-ls.js')),
    ],
  },
  {
    usage: 'peer',
    summary: "Show this repo's libp2p peer",
    examples: ['$0 peer id'],
    commands: [
      entry('id', "Print this peer's addresses", () => import('../commands/peer-id.js')),
      entry('ls', 'List the peers that it is connected to', () => import('../commands/peer-ls.js')),
    ],
  },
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
