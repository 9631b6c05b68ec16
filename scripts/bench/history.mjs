// What history costs on a tree of 1,000,000 files with 10,000 versions.
import { renameSync } from 'node:fs'
import { join } from 'node:path'
import { silentLog } from '../../dist/errors.js'
import { graft } from '../../dist/mfs/entries.js'
import { withNodeAt } from '../../dist/mfs/paths.js'
import { Owner } from '../../dist/session/owner.js'
import { Session } from '../../dist/session/session.js'
import { NO_ATTRS } from '../../dist/unixfs/attrs.js'
import { putDirectory } from '../../dist/unixfs/directory-writer.js'
import { atMost, figure, targets } from './report.mjs'
import { check, cidfs, seconds, sh, startCidfs } from './shell.mjs'

export const ROUNDS = 5

const DEPTH = 3
const CHANGED_FILES = 10

/** The `index`th file of a tree in which every directory has `width` entries. */
const pathOf = (index, width) =>
  Array.from({ length: DEPTH }, (_, level) => `n${Math.floor(index / width ** level) % width}`)

/** In this process, since a million files and a durable commit for each version would take minutes through a mount. */
async function fill(repo, width, versions) {
  const session = await Session.open({ repo, offline: true }, silentLog)
  const owner = Owner.tryAcquire(session)
  const durable = await owner.tree('mfs')
  const { tree } = durable
  let files = 0
  const put = async (depth) => {
    if (depth === 0) return tree.dag.putRaw(Buffer.from(`file ${files++}\n`))
    const entries = new Map()
    for (let at = 0; at < width; at++) entries.set(`n${at}`, await put(depth - 1))
    return putDirectory(tree.dag, tree.profile, undefined, entries, NO_ATTRS)
  }
  await graft(tree.root, 'tree', (await put(DEPTH)).cid)
  // Each version changes one file, and every hundredth the same one.
  for (let version = 0; version < versions; version++) {
    const path = pathOf(version % 100 === 0 ? 0 : 1 + ((version * 7919) % (files - 1)), width)
    await withNodeAt(tree, ['tree', ...path], (node) => node.setAttributes({ mtime: { secs: version, nsecs: 0 } }))
    await session.repo.history.record('mfs', (await tree.snapshot()).cid)
  }
  await owner.close()
  await session.close()
}

export async function run({ scratch, rounds, tiny, record }) {
  const [repo, mnt, aside] = ['repo', 'mnt', 'aside'].map((name) => join(scratch, name))
  const [width, versions] = tiny ? [10, 300] : [100, 10_000]
  await fill(repo, width, versions)
  const time = async (work, system, ...args) => {
    let output
    const command = async () => {
      output = await cidfs(repo, ...args)
    }
    record(work, system, await seconds(command))
    return output.split('\n')
  }

  const history = join(repo, 'history', 'mfs')
  const mountOnce = async (system) => {
    await time('mount', system, 'mount', mnt, '--daemon')
    await cidfs(repo, 'unmount')
  }
  for (let round = 0; round < rounds; round++) {
    await mountOnce('versions')
    renameSync(history, aside)
    await mountOnce('none')
    renameSync(aside, history)
  }

  const mount = await startCidfs(repo, 'mount', mnt)
  try {
    for (let round = 0; round < rounds; round++) {
      await time('stat', 'cidfs', 'stat', '/mfs')
      await time('snapshot', 'cidfs', 'snapshot', 'add', `s${round}`)
      const paths = Array.from({ length: CHANGED_FILES }, (_, at) => join(mnt, 'mfs', 'tree', ...pathOf(at + 1, width)))
      await sh('for file; do echo more >>"$file"; done', ...paths)
      await cidfs(repo, 'stat', '/mfs')
      const changes = await time('diff', 'cidfs', 'diff', `/snapshots/s${round}`, '/mfs')
      check(changes.length === CHANGED_FILES, 'the diff')
      check((await time('log', 'root', 'log')).length >= versions, 'the log')
      const ofFile = await time('log', 'file', 'log', ['/mfs/tree', ...pathOf(0, width)].join('/'))
      check(ofFile.length >= versions / 100, "the file's log")
    }
  } finally {
    await mount.stop()
  }
}

export const report = (of) =>
  targets('History, with 1,000,000 files and 10,000 versions', [
    figure('Seconds for `cidfs stat`', of('stat', 'cidfs')),
    atMost('`snapshot add`: time ÷ `stat`', of('snapshot', 'cidfs') / of('stat', 'cidfs'), 2),
    atMost('`diff` of a ten-file change: time ÷ `stat`', of('diff', 'cidfs') / of('stat', 'cidfs'), 2),
    atMost(
      'Mounting: time ÷ that with no versions (a tenth is noise)',
      of('mount', 'versions') / of('mount', 'none'),
      1.1,
    ),
    atMost('Seconds for `log`', of('log', 'root'), 1),
    atMost('Seconds for `log` of one file, four levels down', of('log', 'file'), 1),
  ])
