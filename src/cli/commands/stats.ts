import { setTimeout as sleep } from 'node:timers/promises'
import { CidfsError } from '../../errors.js'
import { defaultRepoDirectory, repoPaths } from '../../repo/paths.js'
import { askForStats, type ServerStats } from '../../session/stats.js'
import { defineCommand } from '../command.js'
import { describeStats } from '../stats-text.js'

const INTERVAL_MS = 1000
const CLEAR_SCREEN = '\x1b[H\x1b[J'

export const command = defineCommand({
  options: (parser) =>
    parser
      .option('watch', { type: 'boolean', describe: 'Show it again each second, until the mount ends' })
      .example('$0 stats --watch', 'see how busy the mount is, and what it is waiting for')
      .example('$0 stats --json', 'the totals since it was mounted'),

  async run({ repo, watch, json }, { out }) {
    const paths = repoPaths(repo ?? defaultRepoDirectory())
    const show = (mounts: readonly ServerStats[], earlier: readonly ServerStats[]): void => {
      const lines = mounts.flatMap((now) => [
        ...describeStats(
          now,
          earlier.find(({ pid }) => pid === now.pid),
        ),
        '',
      ])
      const redraws = watch && !json && process.stdout.isTTY
      if (redraws) process.stdout.write(CLEAR_SCREEN)
      out.result(watch && !redraws ? lines : lines.slice(0, -1), { mounts })
    }
    let earlier = await askForStats(paths)
    if (earlier.length === 0)
      throw new CidfsError('ENOENT', `nothing is mounted from ${paths.dir}; name the repo with --repo`)
    // Totals need no second sample.
    if (json) show(earlier, [])
    if (json && !watch) return
    do {
      await sleep(INTERVAL_MS)
      const mounts = await askForStats(paths)
      if (mounts.length === 0) return out.note('The mount has ended.')
      show(mounts, earlier)
      earlier = mounts
    } while (watch)
  },
})
