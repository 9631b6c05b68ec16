import { type CommandEntry, entry } from './entry.js'

export const ARCHIVES: readonly CommandEntry[] = [
  {
    usage: 'car',
    summary: 'Move blocks in and out as CAR files',
    examples: ['$0 car export /mfs/site -o site.car'],
    commands: [
      entry('import [files..]', 'Store the blocks and pin the roots', () => import('../commands/car-import.js')),
      entry('export <path>', 'Write a tree as a CARv1', () => import('../commands/car-export.js')),
    ],
  },
  {
    usage: 'tar',
    summary: 'Move trees in and out as tar archives',
    examples: ['$0 tar import rootfs.tar.gz --to /mfs/rootfs'],
    commands: [
      entry('import <file>', 'Store the tree in an archive', () => import('../commands/tar-import.js')),
      entry('export <path>', 'Write a tree as an archive', () => import('../commands/tar-export.js')),
    ],
  },
  {
    usage: 'image',
    summary: 'Store, run and ship container images',
    examples: ['$0 image import debian:12'],
    commands: [
      entry('import <source>', 'Store an image, and name it', () => import('../commands/image-import.js')),
      entry('run <image> [command..]', 'Run a container', () => import('../commands/image-run.js')),
      entry(
        'export <image> <dest>',
        'Write it for other tools, or push it',
        () => import('../commands/image-export.js'),
      ),
      entry('ls', 'List the named images', () => import('../commands/image-ls.js')),
      entry('rm <names..>', 'Remove names, so that gc can free their images', () => import('../commands/image-rm.js')),
    ],
  },
]
