// Short stories for the fault sweep. Each step is one edit, or one call that saves, and is safe to try again.
import { cpSync, mkdirSync, readdirSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { addLocal } from '../../src/operations/add.js'
import { checkRepo } from '../../src/operations/fsck.js'
import { flipBitOf } from '../support/repo.js'

const text = (label, length) => Buffer.from(`${label} `.repeat(length)).subarray(0, length)

/** After a step that `saves`, no crash may take the tree back to before it. */
const saves = (run) => Object.assign(run, { saves: true })
const open = (path) => async (m, files) => {
  files[path] = await m.open(path.split('/'))
}
const write = (path, at, bytes) => (m, files) => m.write(files[path], at, bytes)
const file = (path, bytes) => [open(path), write(path, 0, bytes)]
const mkdir = (name) => (m) => m.mkdir([name])
const unlink = (path) => (m) => m.unlink(path.split('/'))
const fsync = (path) => saves((m, files) => m.vfs.file(files[path]).node.sync())
const commit = saves((m) => m.durable.commit())
const mount = (m) => m.mount()
const unmount = saves((m) => m.unmount())

const PRECIOUS = text('precious', 150)
const filled = [
  mount,
  mkdir('d'),
  ...file('d/junk', text('junk', 700)),
  ...file('d/kept', PRECIOUS),
  ...file('other', text('other', 90)),
  commit,
]
const withGarbage = [...filled, unlink('d/junk'), commit]
const edits = [
  open('db'),
  write('db', 0, text('first', 200)),
  fsync('db'),
  write('db', 70, text('second', 20)),
  (m) => m.link(['db'], ['twin']),
  fsync('db'),
]

/** The same bytes are stored again once the collection has begun, and are not durable when it ends. */
const collectBesideWrites = async (m, files) => {
  const { durable } = m
  durable.inUse = async () => {
    delete durable.inUse
    await m.write(files.again, 0, PRECIOUS)
    await m.vfs.file(files.again).node.body.fold()
    return durable.inUse()
  }
  await m.owner.collect().finally(() => delete durable.inUse)
}

/**
 * `before` runs with no fault, and then the server is killed; `spoil` may damage what it left. The sweep is of `steps`.
 */
export const SCENARIOS = {
  'write and commit': {
    isShort: true,
    steps: [
      mount,
      ...edits,
      saves((m) => m.durable.checkpoint()),
      (m, files) => m.truncate(files.db, 100),
      (m) => m.durable.handOver(),
      (m) => m.rename(['db'], ['moved']),
      commit,
    ],
  },

  'gc beside writes of the same bytes': {
    isShort: true,
    before: withGarbage,
    steps: [mount, open('again'), collectBesideWrites, commit],
  },

  recovery: {
    isShort: true,
    before: [mount, ...edits],
    spoil: (repo) => rmSync(join(repo, 'index'), { recursive: true, force: true }),
    steps: [mount],
  },

  'gc on a disk with no room': {
    before: withGarbage,
    freeBytes: 100_000,
    steps: [mount, (m) => m.owner.collect(), unmount],
  },

  'gc of a journalled tree': {
    before: withGarbage,
    steps: [
      mount,
      ...edits,
      (m) => m.owner.collect({ bytes: 0, spareBytes: 0, cacheOnly: false }),
      write('db', 9, text('third', 9)),
      fsync('db'),
      unmount,
    ],
  },

  'import, snapshot and restore': {
    before: filled,
    steps: [
      mount,
      saves(async (m, files) => {
        const local = `${m.options.repo}.local`
        mkdirSync(local, { recursive: true })
        for (const name of 'abc') writeFileSync(join(local, name), text(name, 100))
        const cid = await addLocal(m.session, local)
        files.pins = [cid]
        await m.commands.graft({ root: 'mfs', names: ['imported'], cid, replace: true })
      }),
      saves(async (m) => m.session.repo.snapshots.put('s', await m.durable.commit(), { replace: true })),
      unlink('d/kept'),
      commit,
      (m) => m.owner.collect(),
      saves(async (m) =>
        m.commands.restore({
          root: 'mfs',
          names: ['d', 'kept'],
          from: m.session.repo.snapshots.get('s').cid,
          depth: 0,
        }),
      ),
      unmount,
    ],
  },

  repair: {
    before: [...withGarbage, (m) => m.session.dag.putRaw(text('rotten', 60)), (m) => m.session.repo.blocks.sync()],
    spoil: (repo) => flipBitOf(repo, text('rotten', 60)),
    steps: [mount, (m) => checkRepo(m.session.repo, true, () => {}), (m) => m.owner.collect(), unmount],
  },

  'migration from format 1': {
    spoil(repo) {
      for (const name of readdirSync(repo)) rmSync(join(repo, name), { recursive: true })
      cpSync(new URL('../fixtures/format-1', import.meta.url).pathname, repo, { recursive: true })
    },
    /** Its sparse file is too large to read whole. Each block is still checked. */
    describe: async (m) => m.durable.commit(),
    steps: [mount, unmount],
  },
}
