import { checkRepo } from '../../operations/fsck.js'
import { defineCommand } from '../command.js'

export const command = defineCommand({
  options: (parser) =>
    parser
      .option('repair', {
        type: 'boolean',
        describe: 'Make the index agree with the packs, leaving out damaged blocks',
      })
      .example('$0 fsck', 'name every path that cannot be read'),

  async run({ repair = false }, { out, session }) {
    const { repo } = await session()
    const result = await checkRepo(repo, repair, out.progress('verifying', repo.space.used()))
    const { blocks, damagedBlocks, damagedPaths } = result
    const ok = damagedPaths.length === 0 && (damagedBlocks === 0 || repair)
    const verdict = ok ? 'clean' : `${damagedBlocks} damaged, ${damagedPaths.length} paths affected`
    out.result([...damagedPaths.map(({ path, reason }) => `${path}: ${reason}`), `${blocks} blocks: ${verdict}`], {
      ok,
      ...result,
    })
    if (!ok) {
      const first = damagedBlocks > 0 && !repair ? 'Run `cidfs fsck --repair`, then add' : 'Add'
      out.note(
        `${first} the same data again, or fetch it with \`cidfs pin add PATH\`, or drop it with \`cidfs rm PATH\`.`,
      )
    }
    return ok
  },
})
