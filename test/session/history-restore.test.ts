import { expect, onTestFinished, test, vi } from 'vitest'
import { silentLog } from '../../src/errors.js'
import { DirNode } from '../../src/mfs/directory.js'
import { create, graft, link, removeTree } from '../../src/mfs/entries.js'
import { makeDirectories, nodeAt } from '../../src/mfs/paths.js'
import { OpenFiles } from '../../src/session/history-links.js'
import { historyMethods } from '../../src/session/history-methods.js'
import { Planner } from '../../src/session/history-plan.js'
import { Owner } from '../../src/session/owner.js'
import { Session } from '../../src/session/session.js'
import { encodeHardLinks } from '../../src/unixfs/attrs.js'
import { cidAt } from '../../src/unixfs/cid-at.js'
import { putDirectory } from '../../src/unixfs/directory-writer.js'
import { Vfs } from '../../src/vfs/vfs.js'
import { text } from '../mfs/support.js'
import { openTree, USER, V0 } from '../support/memory.js'
import { editAtRandom, seeded, walkTree } from '../support/random-edits.js'
import { flipBitOf, temporaryDirectory, whatIsBroken } from '../support/repo.js'

const FILE = { type: 'file', mode: 0o644, ...USER, mtime: { secs: 0, nsecs: 0 } }

async function setUp() {
  const session = await Session.open({ repo: temporaryDirectory(), offline: true, attribs: 'maximal' }, silentLog)
  const owner = Owner.tryAcquire(session)
  onTestFinished(() => owner.close().then(() => session.close()))
  const { tree } = await owner.tree('mfs')
  const view = new Vfs(tree.root.hold(), { repo: session.repo, schema: 'maximal' })
  owner.views.add(view)
  return {
    repo: session.repo,
    owner,
    tree,
    view,
    now: async () => (await tree.snapshot()).cid,
    restore: async (names, from) => (await historyMethods(owner).restore({ root: 'mfs', names, from, depth: 0 })).cid,
    /** As after `find`. */
    showDirectories: () =>
      walkTree(tree.root, (_, node) => node instanceof DirNode && view.table.remember(node.hold())),
  }
}

/** The names of each file that has several, at or below a path. */
async function linksIn(tree, top) {
  const names = new Map()
  await walkTree(await nodeAt(tree, top), (path, node) =>
    names.set(node.hold(), [...(names.get(node) ?? []), path.join('/')]),
  )
  for (const [node, paths] of names) for (const _ of paths) node.release()
  return [...names.values()].flatMap((paths) => (paths.length > 1 ? paths.sort().join(' = ') : [])).sort()
}

test('a random path of a random tree comes back with its CID and its hard links', async () => {
  const { tree, now, restore, showDirectories } = await setUp()
  let links = 0
  for (let seed = 0; seed < 36; seed++) {
    const random = seeded(seed)
    await editAtRandom(tree, random, seed === 0 ? 40 : 4)
    const past = await now()
    const old = await openTree({ dag: tree.dag, cid: past, readOnly: true })
    await editAtRandom(tree, random, 10)
    if (seed % 3 > 0) await showDirectories()
    const paths = []
    await walkTree(old.root, (path, node) => node instanceof DirNode && paths.push(path))
    const path = seed % 2 === 0 ? [] : random.pick(paths)
    const wanted = await cidAt(tree.dag, past, path)
    const result = await restore(path, past).catch((error) => error.code)
    // A parent has become a file.
    if (result === 'ENOTDIR' && path.length > 1) continue
    expect([result, await cidAt(tree.dag, await now(), path)], `seed ${seed}`).toEqual([wanted, wanted])
    const expected = await linksIn(old, path)
    expect(await linksIn(tree, path), `seed ${seed}`).toEqual(expected)
    links += expected.length
  }
  expect(links).toBeGreaterThan(15)
})

test('a name is linked again to a file outside the path, unless that has changed', async () => {
  const { tree, now, restore } = await setUp()
  const directory = await makeDirectories(tree, ['d'])
  const [same, changed] = [await create(tree.root, 'same', FILE), await create(tree.root, 'changed', FILE)]
  await link(directory, 'x', same)
  await link(directory, 'y', changed)
  const past = await now()
  await removeTree(tree.root, 'd')
  await changed.setAttributes({ mode: 0o600 })
  expect(await restore(['d'], past)).toBe(await cidAt(tree.dag, past, ['d']))
  expect(await linksIn(tree, [])).toEqual(['d/x = same'])
  expect([changed.attributes.mode, (await nodeAt(tree, ['d', 'y'])).attributes.mode]).toEqual([0o600, 0o644])
})

test('two equal files that have since been linked are parted', async () => {
  const { tree, now, restore } = await setUp()
  const a = await create(tree.root, 'a', FILE)
  await create(tree.root, 'b', FILE)
  const past = await now()
  await link(tree.root, 'b', a, { replace: true })
  expect([await restore([], past), await linksIn(tree, [])]).toEqual([past, []])
})

test('missing parents get their old attributes', async () => {
  const { tree, now, restore } = await setUp()
  const secret = await makeDirectories(tree, ['secret'])
  await secret.setAttributes({ mode: 0o700, uid: 7 })
  await create(secret, 'f', FILE)
  const past = await now()
  await removeTree(tree.root, 'secret')
  await restore(['secret', 'f'], past)
  expect(await cidAt(tree.dag, await now(), ['secret'])).toBe(await cidAt(tree.dag, past, ['secret']))
})

test('a tree that was made with another profile comes back with its own CID', async () => {
  const { tree, now, restore, showDirectories } = await setUp()
  const foreign = await openTree({ dag: tree.dag, profile: V0 })
  await create(foreign.root, 'f', FILE)
  const { cid } = await foreign.snapshot()
  await graft(tree.root, 'site', cid)
  const past = await now()
  await removeTree(await nodeAt(tree, ['site']), 'f')
  await showDirectories()
  expect([await restore(['site'], past), await cidAt(tree.dag, await now(), ['site'])]).toEqual([cid, cid])
})

test('a block that cannot be had fails the restore before anything changes', async () => {
  const { tree, now, restore } = await setUp()
  const away = await openTree()
  await create(away.root, 'f', FILE)
  const entries = new Map([
    ['a', await tree.dag.putRaw(Buffer.from('here'))],
    ['z', await away.snapshot()],
  ])
  const past = await putDirectory(tree.dag, tree.profile, undefined, entries, {})
  await create(tree.root, 'b', FILE)
  const before = await now()
  await expect(restore([], past.cid)).rejects.toThrow('cannot restore "z"')
  expect(await now()).toBe(before)
})

test('a table of hard links that is too large for its directory comes back', async () => {
  const { tree, now, restore } = await setUp()
  const nameOf = (n) => String(n).padEnd(250, 'x')
  const file = await create(tree.root, 'f', FILE)
  for (let n = 0; n < 300; n++) await link(tree.root, nameOf(n), file)
  const large = await now()
  for (let n = 1; n < 300; n++) await removeTree(tree.root, nameOf(n))
  const small = await now()
  expect([await restore([], large), file.linkCount]).toEqual([large, 301])
  expect(await restore([], small)).toBe(small)
})

test('a restore whose commit fails says so, and the state before it is still the stored one', async () => {
  const { tree, now, restore, repo } = await setUp()
  await create(tree.root, 'a', FILE)
  const past = await now()
  await removeTree(tree.root, 'a')
  const before = await now()
  const set = repo.roots.point.bind(repo.roots)
  const failing = vi.spyOn(repo.roots, 'point')
  failing.mockImplementation((name, cid) => (cid === before ? set(name, cid) : Promise.reject(new Error('disk fault'))))
  await expect(restore(['a'], past)).rejects.toThrow('disk fault')
  failing.mockRestore()
  expect([repo.roots.get('mfs'), repo.history.of('mfs')[0].cid]).toEqual([before, before])
})

test.each([
  ['lists two different files', encodeHardLinks([['a', 'b']])],
  ['lists a directory', encodeHardLinks([['d', 'e']])],
])('a table that %s joins nothing in a restore', async (_, hardLinks) => {
  const { tree, now, restore, showDirectories } = await setUp()
  const { dag, profile } = tree
  const empty = await putDirectory(dag, profile, undefined, new Map(), {})
  const entries = { a: await dag.putRaw(Buffer.from('A')), b: await dag.putRaw(Buffer.from('B')), d: empty, e: empty }
  const attrs = { posix: { ...USER, hardLinks } }
  await graft(
    tree.root,
    't',
    (await putDirectory(dag, profile, undefined, new Map(Object.entries(entries)), attrs)).cid,
  )
  const past = await now()
  await create(await nodeAt(tree, ['t']), 'new', FILE)
  await showDirectories()
  await restore([], past)
  expect([await linksIn(tree, []), await cidAt(dag, await now(), ['t', 'b'])]).toEqual([[], entries.b.cid])
})

test('files that have not changed stay in place, beside and under a name that was linked since', async () => {
  const { tree, now, restore, showDirectories } = await setUp()
  const [a, b] = [await makeDirectories(tree, ['p', 'a']), await makeDirectories(tree, ['p', 'b'])]
  const [log, linked] = [await create(a, 'log', FILE), await create(a, 'x', FILE)]
  const past = await now()
  await link(b, 'y', linked)
  await showDirectories()
  await restore(['p'], past)
  expect([log.pathText, linked.pathText, await linksIn(tree, [])]).toEqual(['p/a/log', 'p/a/x', []])
})

test('an open file stays in place in a tree of another profile, which then gets another CID', async () => {
  const { tree, view, now, restore, showDirectories } = await setUp()
  const foreign = await openTree({ dag: tree.dag, profile: V0 })
  for (const name of ['f', 'log']) await create(foreign.root, name, FILE)
  const { cid } = await foreign.snapshot()
  await graft(tree.root, 'site', cid)
  const past = await now()
  const log = await nodeAt(tree, ['site', 'log'])
  view.open(view.table.remember(log.hold()), true)
  await removeTree(await nodeAt(tree, ['site']), 'f')
  await showDirectories()
  expect([(await restore(['site'], past)) === cid, log.pathText]).toEqual([false, 'site/log'])
})

test('a name that has since been linked to a file outside the path is parted from it, and the mount is told', async () => {
  const { tree, view, now, restore, showDirectories } = await setUp()
  const [p, q] = [await makeDirectories(tree, ['p']), await makeDirectories(tree, ['q'])]
  const [, outside] = [await create(p, 'a', FILE), await create(q, 'a', FILE)]
  const past = await now()
  const { stored } = p
  await link(p, 'a', outside, { replace: true })
  await p.update(() => stored)
  await showDirectories()
  const id = view.table.remember(outside.hold())
  view.onAttributesChanged = vi.fn()
  await restore(['p'], past)
  expect([await linksIn(tree, []), outside.pathText]).toEqual([[], 'q/a'])
  expect(view.onAttributesChanged).toHaveBeenCalledWith(id)
})

test('a damaged directory is restored, though one of its files has been linked since', async () => {
  const { repo, tree, now, restore } = await setUp()
  const d = await makeDirectories(tree, ['d'])
  const file = await create(d, 'a', FILE)
  const past = await now()
  await create(d, 'only-in-the-present', FILE)
  await link(tree.root, 'x', file)
  await tree.keeper.commit()
  flipBitOf(repo.paths.dir, 'only-in-the-present\x18')
  tree.dag.clearCaches()
  expect(await restore([], past)).toBe(past)
})

async function withOpenLog() {
  const it = await setUp()
  const app = await makeDirectories(it.tree, ['app'])
  const log = await create(app, 'log', FILE)
  await it.showDirectories()
  const use = () => it.view.open(it.view.table.remember(log.hold()), true)
  return { ...it, app, log, use }
}

test('a directory in use stays, however many of its entries have changed', async () => {
  const { now, restore, app, log, use } = await withOpenLog()
  const past = await now()
  for (let at = 0; at <= 10_000; at++) (await create(app, String(at), FILE)).release()
  use()
  await restore(['app'], past)
  expect([log.linkCount, await app.has('0')]).toEqual([1, false])
})

test('a directory in use is not swapped for an entry that cannot be read', async () => {
  const { repo, tree, now, restore, app, log, use } = await withOpenLog()
  const old = await create(app, 'old', FILE)
  await old.write(0, Buffer.from('soon to be damaged'))
  const past = await now()
  await removeTree(app, 'old')
  await repo.blocks.own.release()
  flipBitOf(repo.paths.dir, await repo.blocks.get(await cidAt(tree.dag, past, ['app', 'old'])))
  tree.dag.clearCaches()
  use()
  await expect(restore(['app'], past)).rejects.toThrow('once no program uses it')
  expect(log.linkCount).toBe(1)
})

test('a file that is made during a restore stays', async () => {
  const { tree, now, restore, app } = await withOpenLog()
  const past = await now()
  await create(app, 'unwanted', FILE)
  const plan = Planner.prototype.plan
  const planning = vi.spyOn(Planner.prototype, 'plan').mockImplementationOnce(async function (...args) {
    await create(app, 'mail', FILE)
    return plan.apply(this, args)
  })
  onTestFinished(() => planning.mockRestore())
  await restore(['app'], past)
  const result = await nodeAt(tree, ['app'])
  expect([await result.has('mail'), await result.has('unwanted')]).toEqual([true, false])
})

test('a directory that a program enters after the plan is not swapped', async () => {
  const { tree, view, now, restore } = await setUp()
  const app = await makeDirectories(tree, ['app'])
  const log = await create(app, 'log', FILE)
  const past = await now()
  await create(app, 'unwanted', FILE)
  const plan = Planner.prototype.plan
  const planning = vi.spyOn(Planner.prototype, 'plan').mockImplementationOnce(async function (...args) {
    const edits = await plan.apply(this, args)
    view.table.remember(app.hold())
    view.open(view.table.remember(log.hold()), true)
    return edits
  })
  onTestFinished(() => planning.mockRestore())
  await restore([], past)
  expect([log.linkCount, await app.has('unwanted')]).toEqual([1, false])
})

test('of two copies that become one file again, the one that is open stays', async () => {
  const { now, restore, app, log, use } = await withOpenLog()
  await link(app, 'a', log)
  const past = await now()
  await graft(app, 'a', (await log.currentRef()).cid, { replace: true })
  use()
  await restore(['app'], past)
  expect(log.linkCount).toBe(2)
})

test('a restore keeps its source from collection, though its caller be gone', async () => {
  const { repo, owner, tree, now, restore, app, log } = await withOpenLog()
  await log.write(0, Buffer.from('old'))
  const past = await now()
  await removeTree(app, 'log')
  log.release()
  await repo.blocks.sync()
  const plan = Planner.prototype.plan
  const planning = vi.spyOn(Planner.prototype, 'plan').mockImplementationOnce(async function (...args) {
    await owner.collect()
    return plan.apply(this, args)
  })
  onTestFinished(() => planning.mockRestore())
  await restore(['app'], past)
  expect([await text(await nodeAt(tree, ['app', 'log'])), await whatIsBroken(repo)]).toEqual(['old', []])
})

test('a copy that is open is not replaced by a link to a name outside the path', async () => {
  const { tree, now, restore, log, use } = await withOpenLog()
  await link(tree.root, 'twin', log)
  const past = await now()
  await graft(tree.root, 'twin', (await log.currentRef()).cid, { replace: true })
  use()
  await restore(['app'], past)
  expect(log.linkCount).toBe(1)
})

test.each([
  ['written to', (copy) => copy.write(0, Buffer.from('new'))],
  ['opened', (copy, view) => view.open(view.table.remember(copy.hold()), true)],
])('a copy that is %s while others are linked again is left as it is', async (_, touch) => {
  const { tree, view, now, restore, app, log } = await withOpenLog()
  await link(tree.root, 'twin', log)
  const past = await now()
  await graft(tree.root, 'twin', (await log.currentRef()).cid, { replace: true })
  const { askAbout } = OpenFiles.prototype
  const asking = vi.spyOn(OpenFiles.prototype, 'askAbout').mockImplementationOnce(async function (...args) {
    const used = await askAbout.apply(this, args)
    await touch(log, view)
    return used
  })
  onTestFinished(() => asking.mockRestore())
  await restore(['app'], past)
  expect([(await app.lookup('log')) === log, log.linkCount]).toEqual([true, 1])
})

test('a file that is parted keeps a name in a directory that the kernel knows', async () => {
  const { tree, view, now, restore } = await setUp()
  const [a, b] = [await makeDirectories(tree, ['a']), await makeDirectories(tree, ['b'])]
  const [, open] = [await create(a, 'x', FILE), await create(b, 'x', FILE)]
  const past = await now()
  await link(a, 'x', open, { replace: true })
  await create(a, 'changed', FILE)
  view.table.remember(b.hold())
  await restore([], past)
  expect([open.linkCount, open.pathText]).toEqual([1, 'b/x'])
})

test('a copy that is opened while the mount is asked what is in use is left as it is', async () => {
  const { tree, view, now, restore, log } = await withOpenLog()
  await link(tree.root, 'twin', log)
  const past = await now()
  await graft(tree.root, 'twin', (await log.currentRef()).cid, { replace: true })
  vi.spyOn(view, 'usedOf').mockImplementationOnce(async () => {
    view.open(view.table.remember(log.hold()), true)
    return []
  })
  await restore(['app'], past)
  expect(log.linkCount).toBe(1)
})
