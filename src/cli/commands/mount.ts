import { DRIVERS } from '../../fuse/driver.js'
import { faultOfOptions, type MountOptions } from '../../serve/mount-options.js'
import { notifyReady } from '../../serve/systemd.js'
import type { ServerStatus } from '../../session/status.js'
import { choiceOption, defineCommand, treeOptions, UsageError, valueOption } from '../command.js'

export const command = defineCommand({
  options: (parser) =>
    treeOptions(parser)
      .positional('dir', { type: 'string', describe: 'Where to mount. Without it: three mounts, as Mounts.* says' })
      .options({
        root: valueOption('Mount only the tree at this path'),
        daemon: { type: 'boolean', describe: 'Go to the background once the mount is ready' },
        driver: choiceOption(DRIVERS, 'How to talk to FUSE (default: kernel on Linux)'),
        'read-only': { type: 'boolean', describe: 'Refuse all changes' },
        'allow-other': { type: 'boolean', describe: 'Let other users in' },
        'allow-suid': { type: 'boolean', describe: 'Honour setuid bits (needs root and --root)' },
        'allow-dev': { type: 'boolean', describe: 'Honour device nodes (needs root and --root)' },
        'forbid-exec': { type: 'boolean', describe: 'Let no program be run from the mount' },
        'squash-owner': { type: 'boolean', describe: 'Show every file as yours' },
        writeback: { type: 'boolean', describe: 'Let the kernel gather small writes until a file is closed or synced' },
        'strict-open': {
          type: 'boolean',
          describe: 'Check every open: slower, but opening ipfs/ for writing fails at once',
        },
        inode32: { type: 'boolean', describe: 'Show inode numbers that fit in 32 bits, for old programs' },
        'as-helper': { type: 'boolean', hidden: true },
      })
      .example('$0 mount mnt --daemon', 'mount mnt/ipfs, mnt/ipns and mnt/mfs')
      .example('$0 mount site --root /mfs/site', 'mount one directory of /mfs'),

  async run(args, { out, options: session }) {
    const { dir: directory, root, driver, readOnly, allowOther, allowSuid, allowDev, squashOwner } = args
    const flags = { directory, root, driver, readOnly, allowOther, allowSuid, allowDev, squashOwner }
    const { forbidExec, writeback, strictOpen, inode32 } = args
    const options: MountOptions = { ...session, ...flags, forbidExec, writeback, strictOpen, inode32 }
    const fault = directory === '' ? 'the directory to mount on is empty text' : faultOfOptions(options)
    if (fault !== undefined) throw new UsageError(fault)
    const announce = (status: ServerStatus): void => {
      const hint = args.daemon ? '`cidfs unmount` ends it' : 'Ctrl-C commits and unmounts'
      // mount(8) is silent on success.
      if (!args.asHelper) out.note(`Mounted at ${status.directories.join(', ')}; ${hint}.`)
      out.result([], status)
    }
    if (args.daemon)
      announce(await (await import('../../serve/background.js')).mountInBackground(options, out, args.verbose))
    else {
      const { serveMounts } = await import('../../serve/mount-server.js')
      await serveMounts(options, out, (status) => {
        announce(status)
        out.becomeLog()
        void notifyReady(out)
      })
    }
  },
})
