import { formatCid } from '../../ipld/cid.js'
import type { NameStatus } from '../../names/publisher.js'
import { MFS_ROOT } from '../../repo/roots.js'
import { findServers, type ServerStatus, statusOfNames } from '../../session/status.js'
import { defineCommand } from '../command.js'
import { formatBytes } from '../output.js'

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
  options: (parser) => parser.example('$0 status --json', 'the same, for a script'),

  async run(_, { out, session }) {
    const { repo } = await session()
    const names = await statusOfNames(await session())
    const mounts = (await findServers(repo.paths)).map(({ status }) => status)
    const root = repo.roots.get(MFS_ROOT)
    const mfs = root === undefined ? null : formatCid(root)
    const bytes = repo.space.used()
    const pins = repo.pins.list().length
    const lines = [
      `repo     ${repo.paths.dir} (${formatBytes(bytes)}, ${pins} pinned)`,
      `mfs      ${mfs ?? 'empty'}`,
      ...names.map(describeName),
      ...(mounts.length > 0 ? mounts.flatMap(describeServer) : ['mounted  nothing']),
    ]
    out.result(lines, { repo: repo.paths.dir, bytes, pins, mfs, names, mounts })
  },
})
