import { execFileSync } from 'node:child_process'
import { mkdirSync, mkdtempSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { addLocal } from '../../src/operations/add.js'
import { FaultyDisk, writeImage } from '../support/faulty-disk.js'
import { temporaryDirectory, whatIsBroken } from '../support/repo.js'
import { ModelMount, PlainDirectory } from './model.js'

const RUNS = Number(process.env.CIDFS_MODEL_RUNS ?? 25)
const SEED = Number(process.env.CIDFS_MODEL_SEED ?? 7)

/** Files are three levels deep at 150 bytes, and directories sharded at three entries. */
const Import = {
  UnixFSChunker: 'size-16',
  UnixFSFileMaxLinks: 3,
  UnixFSHAMTDirectorySizeThreshold: 130,
  UnixFSHAMTDirectoryMaxFanout: 8,
}

// Most choices pick among what exists when the step runs, so that most steps succeed.
const pick = fc.nat(1000)
const position = fc.oneof(
  fc.nat(200),
  fc.nat(12).map((chunk) => chunk * 16),
)
const step = (weight, name, ...values) => ({ weight, arbitrary: fc.tuple(fc.constant(name), ...values) })
const STEP = fc.oneof(
  step(4, 'mkdir', pick),
  step(1, 'symlink', pick),
  step(4, 'link', pick, pick),
  step(2, 'unlink', pick),
  step(1, 'rmdir', pick),
  step(6, 'rename', pick, pick),
  step(7, 'open', pick),
  step(3, 'close', pick),
  step(9, 'write', pick, position, fc.uint8Array({ minLength: 1, maxLength: 70, size: 'max' })),
  step(2, 'truncate', pick, position),
  step(1, 'chmod', pick, fc.constantFrom(0o600, 0o755, 0o640)),
  step(3, 'copy', pick, pick, position, position, position),
  step(3, 'forget'),
  step(1, 'graft', pick, pick),
  step(1, 'removeTree', pick),
  step(1, 'snapshot'),
  step(1, 'restore', pick),
  step(5, 'save', fc.constantFrom('sync', 'sync', 'handOver', 'checkpoint', 'commit', 'recordVersion'), fc.boolean()),
  step(2, 'fold', pick, fc.boolean()),
  step(1, 'collect', fc.constantFrom(undefined, { bytes: 3000, spareBytes: 500, cacheOnly: false }), fc.boolean()),
  step(2, 'crash', fc.constantFrom('kill', 'power', 'torn'), pick),
  step(1, 'remount'),
  step(1, 'compare'),
)

async function play(dir, attribs, steps) {
  const repo = join(dir, 'repo')
  mkdirSync(repo)
  writeFileSync(join(repo, 'config'), JSON.stringify({ Import }))
  const plain = new PlainDirectory(join(dir, 'plain'))
  let disk = new FaultyDisk(repo)
  const ours = new ModelMount({ repo, attribs, offline: true }, { disk: disk.disk, packBytes: 4096 })
  const snapshots = []
  await ours.mount()
  const open = []
  const background = []
  const choose = (list, number) => list[number % list.length]
  const existing = (number) => choose(plain.describe().slice(1), number)?.path ?? ['a']
  const directories = () => plain.describe().filter(({ content }) => content === undefined)
  const somewhere = (number) => [...choose(directories(), Math.floor(number / 7)).path, choose('abcdefg', number)]

  /** Both succeed or both fail. */
  const both = async (name, ...args) => {
    const expected = await Promise.allSettled([(async () => plain[name](...args))()])
    const actual = await Promise.allSettled([ours[name](...args)])
    expect(actual[0].status, `${name} ${actual[0].reason?.stack ?? expected[0].reason}`).toBe(expected[0].status)
    return actual[0].status === 'fulfilled' ? [expected[0].value, actual[0].value] : undefined
  }
  const onFile = async (name, files, ...args) => {
    plain[name](...files.map(([fd]) => fd), ...args)
    await ours[name](...files.map(([, handle]) => handle), ...args)
  }
  const compare = async () => {
    for (const [fd, handle] of open) expect(await ours.read(handle)).toEqual(plain.read(fd))
    expect(await ours.describe()).toEqual(plain.describe())
  }
  /** `leave` runs while it is still mounted, and returns what to do once it is not. */
  const remount = async (leave = async () => () => {}) => {
    const paths = plain.describe().map(({ path }) => path)
    const before = await ours.identities(paths)
    const then = await leave()
    for (const file of open.splice(0)) await onFile('close', [file])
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
    for (const file of open.splice(0)) await onFile('close', [file])
    execFileSync('sh', ['-c', 'rm -r "$1" && cp -a "$0" "$1"', copy, plain.root])
    await ours.commands.restore({ root: 'mfs', names: [], from: ours.session.repo.snapshots.get(copy).cid, depth: 0 })
  }
  const start = (work, waits) => (waits ? work : background.push(work))
  const actions = {
    mkdir: (to) => both('mkdir', somewhere(to)),
    symlink: (to) => both('symlink', somewhere(to)),
    link: (from, to) => both('link', existing(from), somewhere(to)),
    unlink: (at) => both('unlink', existing(at)),
    rmdir: (at) => both('rmdir', existing(at)),
    rename: (from, to) => both('rename', existing(from), somewhere(to)),
    open: async (at) => open.push(...[await both('open', at % 2 ? existing(at >> 1) : somewhere(at))].filter(Boolean)),
    close: (at) => open.length && onFile('close', open.splice(at % open.length, 1)),
    write: (at, offset, bytes) => open.length && onFile('write', [choose(open, at)], offset, Buffer.from(bytes)),
    truncate: (at, size) => open.length && onFile('truncate', [choose(open, at)], size),
    chmod: (at, mode) => open.length && onFile('chmod', [choose(open, at)], mode),
    copy: (from, to, ...range) => open.length && onFile('copy', [choose(open, from), choose(open, to)], ...range),
    forget: () => ours.forget(),
    graft: (from, to) => plain.describe().length < 60 && both('graft', existing(from), somewhere(to)),
    removeTree: (at) => both('removeTree', existing(at)),
    snapshot,
    restore: (at) => snapshots.length && restore(choose(snapshots, at)),
    save: (how, waits) => start(ours.durable[how](), waits),
    fold: (at, waits) => open.length && start(ours.vfs.file(choose(open, at)[1]).node.body.fold(), waits),
    collect: (goal, waits) => start(ours.owner.collect(goal), waits),
    crash,
    remount: () => remount(),
    compare,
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
  const steps = fc.array(STEP, { minLength: 1, maxLength: 200, size: 'max' })
  const property = fc.asyncProperty(steps, (chosen) => play(mkdtempSync(join(dir, 'run')), 'maximal', chosen))
  return fc.assert(property, { seed: SEED, numRuns: RUNS })
})
