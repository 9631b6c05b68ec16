import { messageOf } from '../../errors.js'
import { checkRepo, type FsckResult, salvageJournals } from '../../operations/fsck.js'
import { isDiskFull } from '../../repo/space.js'
import { defineCommand } from '../command.js'

export const command = defineCommand({
  options: (parser) =>
    parser
      .option('repair', {
        type: 'boolean',
        describe: 'Make the index agree with the packs, leaving out damaged blocks, and replay journals without them',
      })
      .example('$0 fsck', 'name every path that cannot be read'),

  async run({ repair = false }, { out, session }) {
    const { repo } = await session()
    const result = await checkRepo(repo, repair, out.progress('verifying', repo.space.used()))
    const { blocks, damagedBlocks, repairFailure } = result
    // On a full disk nothing can be removed until the journals are replayed.
    const salvaged =
      repair && (repairFailure === undefined || isDiskFull(repairFailure)) ? await salvageJournals(await session()) : []
    const damagedPaths = [...result.damagedPaths, ...salvaged]
    const ok = damagedPaths.length === 0 && (damagedBlocks === 0 || repair) && repairFailure === undefined
    const verdict = ok ? 'clean' : `${damagedBlocks} damaged, ${damagedPaths.length} paths affected`
    const lines = damagedPaths.map(({ path, reason }) => `${path}: ${reason}`)
    out.result([...lines, `${blocks} blocks: ${verdict}`], { ok, blocks, damagedBlocks, damagedPaths })
    for (const advice of adviceOn(result, repair)) out.note(advice)
    return ok
  },
})

function* adviceOn({ damagedBlocks, lacksBlocks, repairFailure }: FsckResult, repair: boolean): Generator<string> {
  if (repairFailure !== undefined) {
    const cure = isDiskFull(repairFailure) ? 'Free some space' : 'Check the disk'
    yield `The repair is unfinished: ${messageOf(repairFailure)}. ${cure}, and run \`cidfs fsck --repair\` again.`
  }
  if (damagedBlocks > 0 && !repair) yield 'Run `cidfs fsck --repair`.'
  if (lacksBlocks)
    yield 'Add the same data again, or fetch it with `cidfs pin add PATH`, or drop it with `cidfs rm PATH`.'
}
