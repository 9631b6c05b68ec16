// The steps of test/vfs/model.test.ts, as system calls and commands on a real mount.
import { fsyncSync, mkdirSync, writeFileSync } from 'node:fs'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { canMount } from '../support/requirements.js'
import { sandbox } from '../support/sandbox.js'
import { PlainDirectory } from '../vfs/model.js'
import { choose, Import, SEED, STEPS, stepsOnBoth } from '../vfs/model-steps.js'

const RUNS = Number(process.env.CIDFS_MODEL_RUNS ?? 4)

async function play(flags, steps) {
  const box = sandbox()
  mkdirSync(box.repo)
  writeFileSync(box.path('repo/config'), JSON.stringify({ Import }))
  const start = () => box.mount('--root', '/mfs', '--attribs', 'maximal', ...flags)
  let mount = await start()
  const [plain, ours] = [new PlainDirectory(box.path('plain')), new PlainDirectory(mount.dir)]
  const { open, both, compare, closeAll, actions: common } = stepsOnBoth(plain, ours)
  const syncOpen = () => {
    for (const [, fd] of open) fsyncSync(fd)
  }
  const command = (...words) => {
    // Until then a writeback cache keeps what was written from commands.
    if (flags.includes('--writeback')) syncOpen()
    return box.cidfs(...words)
  }
  const inMfs = (path) => ['/mfs', ...path].join('/')
  ours.graft = (from, to) => command('cp', '--force', inMfs(from), inMfs(to))
  ours.removeTree = (path) => command('rm', inMfs(path))
  const restart = async (stop) => {
    await closeAll()
    await stop()
    expect(mount.warnings()).toEqual([])
    mount = await start()
  }
  const remount = () => restart(() => mount.unmount())
  const snapshots = []
  const actions = {
    ...common,
    // The kernel decides when to forget, and the server when to fold.
    forget: compare,
    fold: (at) => open.length && fsyncSync(choose(open, at)[1]),
    save: (how) => (how === 'sync' ? syncOpen() : command('stat', '/mfs')),
    collect: () => box.cidfs('gc'),
    async snapshot() {
      snapshots.push(`snapshot${snapshots.length}`)
      await command('snapshot', 'add', snapshots.at(-1))
      await box.sh(`cp -a plain ${snapshots.at(-1)}`)
    },
    async restore(at) {
      if (snapshots.length === 0) return
      await closeAll()
      await box.sh(
        `rm -r plain; cp -a ${choose(snapshots, at)} plain; cidfs restore /mfs --from ${choose(snapshots, at)}`,
      )
    },
    crash: () => restart(() => box.sh(`sync mnt; kill -9 ${mount.pid}; umount -l mnt`).then(() => mount.exited)),
    remount,
  }
  try {
    for (const [name, ...values] of steps) await actions[name](...values)
    await compare()
    await remount()
    await compare()
    for (const { path } of plain.describe()) await both('setTime', path)
    await mount.unmount()
    expect(await box.cidfs('fsck')).toMatch(/clean$/)
    const { cid } = JSON.parse(await box.cidfs('stat', '/mfs', '--json'))
    expect(cid).toBe(await box.cidfs('add', 'plain', '--attribs', 'maximal'))
  } finally {
    await closeAll()
  }
}

test.runIf(canMount() && process.getuid() === 0).each([[[]], [['--writeback']]])(
  'random calls on a mount with %j match a plain directory, and end at the CID of a fresh import',
  { timeout: RUNS * 60_000 },
  (flags) =>
    fc.assert(
      fc.asyncProperty(STEPS, (steps) => play(flags, steps)),
      { seed: SEED, numRuns: RUNS, endOnFailure: true },
    ),
)
