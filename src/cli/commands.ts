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
  entry('doctor', 'Say why mounting fails here, and the cure', () => import('./commands/doctor.js')),
  entry('serve', 'Serve /ipfs and /ipns over HTTP, read-only', () => import('./commands/serve.js')),

  entry('add <local>', 'Store a local file or directory, and print its CID', () => import('./commands/add.js')),
  entry('get <path> <local>', 'Copy a tree to the local disk', () => import('./commands/get.js')),
  entry('stat <path>', "Show a path's CID and attributes", () => import('./commands/stat.js')),
  entry('cp <path> <dest>', 'Put a tree into /mfs without copying its data', () => import('./commands/cp.js')),
  entry('rm <path>', 'Remove a tree from /mfs, even one that cannot be read', () => import('./commands/rm.js')),
  {
    usage: 'car',
    summary: 'Move blocks in and out as CAR files',
    examples: ['$0 car export /mfs/site -o site.car'],
    commands: [
      entry('import [files..]', 'Store the blocks and pin the roots', () => import('./commands/car-import.js')),
      entry('export <path>', 'Write a tree as a CARv1', () => import('./commands/car-export.js')),
    ],
  },
  {
    usage: 'tar',
    summary: 'Move trees in and out as tar archives',
    examples: ['$0 tar import rootfs.tar.gz --to /mfs/rootfs'],
    commands: [
      entry('import <file>', 'Store the tree in an archive', () => import('./commands/tar-import.js')),
      entry('export <path>', 'Write a tree as an archive', () => import('./commands/tar-export.js')),
    ],
  },
  {
    usage: 'image',
    summary: 'Turn container images into trees',
    examples: ['$0 image import docker://debian:12'],
    commands: [entry('import <source>', 'Store its root filesystem', () => import('./commands/image-import.js'))],
  },

  entry('push <path>', 'Send a tree to Kubo, and pin it there', () => import('./commands/push.js')),
  {
    usage: 'key',
    summary: 'Manage the keys whose directories are in ipns/',
    examples: ['$0 key gen site'],
    commands: [
      entry('gen <label>', 'Make a key', () => import('./commands/key-gen.js')),
      entry('ls', 'List the keys', () => import('./commands/key-ls.js')),
      entry('rm <label>', 'Remove a key and its directory', () => import('./commands/key-rm.js')),
      entry('import <label> <file>', "Add a key in Kubo's format", () => import('./commands/key-import.js')),
      entry('export <label>', "Write a key to a file in Kubo's format", () => import('./commands/key-export.js')),
    ],
  },
  {
    usage: 'name',
    summary: 'Publish and resolve IPNS names',
    examples: ['$0 name publish /mfs/site --key site'],
    commands: [
      entry('publish <path>', "Point a key's name at a path", () => import('./commands/name-publish.js')),
      entry('resolve [name]', 'Print the path that a name stands for', () => import('./commands/name-resolve.js')),
    ],
  },

  {
    usage: 'pin',
    summary: 'Choose what gc keeps',
    examples: ['$0 pin add /mfs/site'],
    commands: [
      entry('add <paths..>', 'Fetch whole trees and keep them', () => import('./commands/pin-add.js')),
      entry('rm <paths..>', 'Stop keeping trees', () => import('./commands/pin-rm.js')),
      entry('ls', 'List the pinned CIDs', () => import('./commands/pin-ls.js')),
      {
        usage: 'remote',
        summary: 'Use a pinning service',
        examples: ['$0 pin remote ls --service mine'],
        commands: [
          entry('add <path>', 'Ask the service to keep a tree', () => import('./commands/pin-remote-add.js')),
          entry('rm <path>', 'Ask it to stop', () => import('./commands/pin-remote-rm.js')),
          entry('ls', 'List its pins', () => import('./commands/pin-remote-ls.js')),
        ],
      },
    ],
  },
  entry('gc', 'Remove the blocks that nothing uses', () => import('./commands/gc.js')),
  entry('fsck', 'Verify every block and tree', () => import('./commands/fsck.js')),
  {
    usage: 'config',
    summary: "Read and change the settings, which have Kubo's keys",
    examples: ['$0 config set Mounts.Attribs maximal'],
    commands: [
      entry('get <key>', 'Print one value', () => import('./commands/config-get.js')),
      entry('set <key> <value>', 'Change one value', () => import('./commands/config-set.js')),
      entry('show', 'Print the file, without its secrets', () => import('./commands/config-show.js')),
      entry('check', 'Say which keys count, and which are wrong', () => import('./commands/config-check.js')),
      {
        usage: 'profile',
        summary: 'Change several values at once',
        examples: ['$0 config profile apply unixfs-v0-2015'],
        commands: [entry('apply <name>', 'Apply a profile', () => import('./commands/config-profile-apply.js'))],
      },
    ],
  },
  entry('completion [shell]', 'Print a completion script for bash or zsh', () => import('./commands/completion.js')),
]
