import { formatCid } from '../../ipld/cid.js'
import { glimpse, listJournals } from '../../mfs/journal/find.js'
import type { NameStatus } from '../../names/publisher.js'
import { type Survey, survey } from '../../repo/gc/survey.js'
import { MFS_ROOT } from '../../repo/roots.js'
import { findServers, type ServerStatus, statusOfNames } from '../../session/status.js'
import { defineCommand } from '../command.js'
import { formatBytes } from '../output.js'

const SURVEY_PATIENCE_MS = 2000

function describeSpace({ own, pinned, history, cache, garbage }: Survey): string {
  const parts = Object.entries({ 'own data': own, pinned, history, cache, garbage })
  return parts.map(([what, bytes]) => `${formatBytes(bytes)} ${what}`).join(', ')
}

function describeServer({ pid, directories, root, driver, attribs, readOnly, trees }: ServerStatus): string[] {
  const details = [root, attribs, readOnly && 'read-only', `${driver} driver`, `process ${pid}`].filter(Boolean)
  return [
    `mounted  ${directories.join(', ')} (${details.join(', ')})`,
    ...trees.filter(({ unsaved }) => unsaved).map(({ name, error }) => `unsaved  ${name}${error ? `: ${error}` : ''}`),
  ]
}

function describeName({ label, value, state, sentTo, error }: NameStatus): string {
  const states = { published: `published to ${sentTo}`, pending: 'not yet published', local: 'signed, and kept here' }
  return `ipns     ${label} ${value} (${states[state]}${error ? `: ${error}` : ''})`
}

export const command = defineCommand({
  options: (parser) =>
    parser
      .option('space', { type: 'boolean', describe: 'Say what the space is for, however long that takes' })
      .example('$0 status --json', 'the same, for a script'),

  async run(args, { out, session }) {
    const { repo } = await session()
    const names = await statusOfNames(await session())
    const mounts = (await findServers(repo.paths)).map(({ status }) => status)
    const root = repo.roots.get(MFS_ROOT)
    const mfs = root === undefined ? null : formatCid(root)
    const bytes = repo.space.used()
    const pins = repo.pins.list().length
    const ledgers = listJournals(repo).flatMap(({ path }) => glimpse(repo, path)?.start?.ledger.cid ?? [])
    const space = (await survey(repo, ledgers, args.space ? Infinity : SURVEY_PATIENCE_MS)) ?? null
    const lines = [
      `repo     ${repo.paths.dir} (${formatBytes(bytes)}, ${pins} pinned)`,
      `space    ${space ? describeSpace(space) : 'not counted, since the repo is large or damaged; try --space, or `cidfs fsck`'}`,
      `mfs      ${mfs ?? 'empty'}`,
      ...names.map(describeName),
      ...(mounts.length > 0 ? mounts.flatMap(describeServer) : ['mounted  nothing']),
    ]
    out.result(lines, { repo: repo.paths.dir, bytes, pins, mfs, names, mounts, space })
  },
})
