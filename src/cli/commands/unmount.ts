import { unmount } from '../../operations/unmount.js'
import { defineCommand } from '../command.js'

export const command = defineCommand({
  options: (parser) =>
    parser
      .positional('dir', { type: 'string', describe: 'The mount. Without it: every mount of the repo' })
      .option('force', { type: 'boolean', describe: 'Unmount even while programs use it, or its server is stopped' })
      .example('$0 unmount mnt', 'commit, and unmount ./mnt'),

  async run({ dir, repo, force }, { out }) {
    const unmounted = await unmount({ directory: dir, repo, force })
    out.note(unmounted.length > 0 ? `Unmounted ${unmounted.join(', ')}.` : 'Nothing was mounted.')
    out.result([], { unmounted })
  },
})
