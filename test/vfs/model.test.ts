import { execFileSync } from 'node:child_process'
import { mkdirSync, mkdtempSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { addLocal } from '../../src/operations/add.js'
import { FaultyDisk, writeImage } from '../support/faulty-disk.js'
import { temporaryDirectory, whatIsBroken } from '../support/repo.js'
import { ModelMount, PlainDirectory } from './model.js'
import { choose, Import, SEED, STEPS, stepsOnBoth } from './model-steps.js'

const RUNS = Number(process.env.CIDFS_MODEL_RUNS ?? 25)

async function play(dir, attribs, steps) {
  const repo = join(dir, 'repo')
  mkdirSync(repo)
  writeFileSync(join(repo, 'config'), JSON.stringify({ Import }))
  const plain = new PlainDirectory(join(dir, 'plain'))
  let disk = new FaultyDisk(repo)
  const ours = new ModelMount({ repo, attribs, offline: true }, { disk: disk.disk, packBytes: 4096 })
  const snapshots = []
  await ours.mount()
  const background = []
  const { open, both, compare, closeAll, actions: common } = stepsOnBoth(plain, ours)
  /** `leave` runs while it is still mounted, and returns what to do once it is not. */
  const remount = async (leave = async () => () => {}) => {
    const paths = plain.describe().map(({ path }) => path)
    const before = await ours.identities(paths)
    const then = await leave()
    await closeAll()
    await Promise.all(background.splice(0))
    await ours.unmount()
    then()
    await ours.mount()
    expect(await ours.identities(paths)).toEqual(before)
  }
  const crash = (kind, seed) =>
    remount(async () => {
      await ours.durable.sync()
      const files = disk.image(kind, seed)
      return () => {
        ours.options.repo = mkdtempSync(join(dir, 'crashed'))
        writeImage(ours.options.repo, files)
        disk = new FaultyDisk(ours.options.repo)
        ours.repoOptions.disk = disk.disk
      }
    })
  const snapshot = async () => {
    const copy = join(dir, `snapshot${snapshots.length}`)
    execFileSync('cp', ['-a', plain.root, copy])
    await ours.session.repo.blocks.withLease(async (hold) => {
      const cid = await ours.durable.commit()
      await hold(cid)
      await ours.session.repo.snapshots.put(copy, cid)
    })
    snapshots.push(copy)
  }
  const restore = async (copy) => {
    await closeAll()
    execFileSync('sh', ['-c', 'rm -r "$1" && cp -a "$0" "$1"', copy, plain.root])
    await ours.commands.restore({ root: 'mfs', names: [], from: ours.session.repo.snapshots.get(copy).cid, depth: 0 })
  }
  const start = (work, waits) => (waits ? work : background.push(work))
  const actions = {
    ...common,
    forget: () => ours.forget(),
    snapshot,
    restore: (at) => snapshots.length && restore(choose(snapshots, at)),
    save: (how, waits) => start(ours.durable[how](), waits),
    fold: (at, waits) => open.length && start(ours.vfs.file(choose(open, at)[1]).node.body.fold(), waits),
    collect: (goal, waits) => start(ours.owner.collect(goal), waits),
    crash,
    remount: () => remount(),
  }
  try {
    for (const [name, ...values] of steps) await actions[name](...values)
    await compare()
    await remount()
    await compare()
    expect(await whatIsBroken(ours.session.repo)).toEqual([])
    for (const { path } of plain.describe()) await both('setTime', path)
    const cid = await (await ours.owner.tree('mfs')).commit()
    expect(cid).toBe(await addLocal(ours.session, plain.root))
    expect(ours.warnings).toEqual([])
  } finally {
    for (const [fd] of open) plain.close(fd)
    await Promise.allSettled(background)
    await ours.unmount()
  }
}

test('random operations match a plain directory, and end at the CID of a fresh import', {
  timeout: RUNS * 5000,
}, () => {
  const dir = temporaryDirectory()
  const property = fc.asyncProperty(STEPS, (chosen) => play(mkdtempSync(join(dir, 'run')), 'maximal', chosen))
  return fc.assert(property, { seed: SEED, numRuns: RUNS })
})
