import { isatty } from 'node:tty'
import { CidfsError } from '../../errors.js'
import { NETWORKS } from '../../images/run/runtime-spec.js'
import { formatCid } from '../../ipld/cid.js'
import { defaultRepoDirectory } from '../../repo/paths.js'
import { choiceOption, defineCommand, UsageError, valueOption } from '../command.js'

const listOption = (describe: string) => ({ type: 'string', array: true, requiresArg: true, describe }) as const

export const command = defineCommand({
  options: (parser) =>
    parser
      .positional('image', {
        type: 'string',
        demandOption: true,
        describe: 'A name, /ipfs/…, /ipns/…, /mfs/… or a CID',
      })
      .positional('command', { type: 'string', array: true, describe: "In place of the image's; put -- before it" })
      .options({
        env: { ...listOption('Set NAME=VALUE, or pass NAME on (repeatable)'), alias: 'e' },
        volume: listOption('Share LOCAL:/PATH or LOCAL:/PATH:ro (repeatable)'),
        user: { ...valueOption("USER[:GROUP], by name or number (default: the image's)"), alias: 'u' },
        workdir: { ...valueOption("The directory to start in (default: the image's)"), alias: 'w' },
        entrypoint: valueOption("A program in place of the image's entrypoint"),
        network: choiceOption(NETWORKS, 'Which network it has (default: none)'),
        commit: valueOption('Store the changed image under this name'),
        runtime: valueOption('The OCI runtime (default: runc, else crun)'),
      })
      .example('$0 image run debian:12', "the image's own command")
      .example('$0 image run debian:12 --commit mine -- touch /done', 'keep what the command changed'),

  async run(args, { out, session, options: sessionOptions }) {
    const { image, env, volume: volumes, user, workdir, entrypoint, network, commit, runtime, verbose } = args
    if (env?.some((variable) => !/^[^=]/.test(variable))) throw new UsageError('--env takes NAME=VALUE or NAME')
    if (process.platform !== 'linux') throw new CidfsError('ENOTSUP', 'containers run only on Linux')
    const terminal = isatty(0) && isatty(1)
    if (process.getuid?.() !== 0) {
      const { runInUserNamespace } = await import('../../images/run/user-namespace.js')
      // Root's home is not the user's.
      const variables = { ...process.env, CIDFS_REPO: defaultRepoDirectory() }
      process.exitCode = await runInUserNamespace([process.execPath, ...process.argv.slice(1)], variables, terminal)
      return
    }
    // What follows `--` comes after the words `image run`.
    const words = [...(args.command ?? []), ...args._.slice(2).map(String)]
    const options = { command: words, env, volumes, user, workdir, entrypoint, network, commit, runtime, terminal }
    const { runImage } = await import('../../operations/image-run.js')
    const { status, committed } = await runImage(session, image, { ...options, sessionOptions, verbose })
    if (committed !== undefined) out.note(`Stored ${commit} as /ipfs/${formatCid(committed)}`)
    process.exitCode = status
  },
})
