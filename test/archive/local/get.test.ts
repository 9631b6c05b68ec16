import * as fs from 'node:fs'
import { beforeAll, describe, expect, it } from 'vitest'
import { describeTree } from '../../../scripts/image-checks.mjs'
import { Codec, formatCid, sha256Cid } from '../../../src/ipld/cid.js'
import { addLocal } from '../../../src/operations/add.js'
import { getLocal } from '../../../src/operations/get.js'
import { encodeAttrs, encodeHardLinks } from '../../../src/unixfs/attrs.js'
import { putFileBlock } from '../../../src/unixfs/file-blocks.js'
import { putSymlink } from '../../../src/unixfs/node.js'
import { V1 } from '../../support/memory.js'
import { hasTools, isRoot } from '../../support/requirements.js'
import { MAIN } from '../../support/sandbox.js'
import { failureOf, richTree, sharedSession, UNPRIVILEGED } from '../support.js'

const shared = sharedSession()
const { box } = shared
const get = ({ cid }, local, options) => getLocal(shared.session, formatCid(cid), local, options)

const file = (text) => shared.session.dag.putRaw(Buffer.from(text))
const link = (target, attrs = {}) => putSymlink(shared.session.dag, V1, target, attrs)
/** Its links are stored as they are given, whatever their names. */
const directory = (entries, attrs = {}) => {
  const links = entries.map(([name, ref]) => ({ name, ...ref }))
  return shared.session.dag.putNode(1, links, `\x08\x01${encodeAttrs(attrs)}`)
}

describe.runIf(isRoot() && hasTools('setfattr', 'setcap', 'setfacl'))('a tree with a little of everything', () => {
  let tree
  beforeAll(async () => {
    await box.sh(richTree('rich'))
    tree = { cid: await addLocal(shared.session, box.path('rich'), { attribs: 'maximal' }) }
  })

  it('comes back exactly with --allow-suid and --allow-dev', async () => {
    expect(await box.cidfs('get', formatCid(tree.cid), 'all', '--allow-suid', '--allow-dev')).toBe('')
    expect(await describeTree(box.path('all'))).toEqual(await describeTree(box.path('rich')))
  })

  it.runIf(hasTools('setpriv'))('is not made setuid to an unprivileged user who gets it', async () => {
    await box.sh(`mkdir theirs; cidfs car export ${formatCid(tree.cid)} | cidfs car import --repo theirs/repo
      chown -R 1234 theirs`)
    const command = [process.execPath, MAIN, 'get', formatCid(tree.cid), 'theirs/out', '--repo=theirs/repo']
    const { code, stderr } = await box.run('setpriv', [...UNPRIVILEGED, ...command, '--allow-suid', '--offline'])
    expect({ code, stderr }).toEqual({ code: 0, stderr: expect.stringContaining('whose owner could not be restored') })
    expect(fs.statSync(box.path('theirs/out/su'))).toMatchObject({ mode: 0o100755, uid: 1234 })
    expect(fs.statSync(box.path('theirs/out/a'))).toMatchObject({ nlink: 2, mtimeMs: -86_400_250 })
  })

  it('has no setuid bit, capability or device without them, and says so', async () => {
    await get(tree, box.path('safe'))
    expect(await box.sh('find safe -perm /6000 -o -type b -o -type c; getcap -r safe')).toBe('')
    expect(fs.statSync(box.path('safe/su'))).toMatchObject({ mode: 0o100755, uid: 4000000000 })
    expect(shared.warnings).toEqual([
      'left out capabilities, which need --allow-suid: "capable"',
      'left out device nodes, which need --allow-dev: "disk" and 1 more',
      'left out setuid and setgid bits, which need --allow-suid: "su"',
    ])
  })
})

describe('whatever the tree holds', () => {
  /** A target, and beside it a directory that must not change. */
  async function besideVictim(use) {
    const top = shared.fresh()
    fs.mkdirSync(`${top}/victim`, { recursive: true })
    fs.writeFileSync(`${top}/victim/secret`, 'mine')
    const before = await describeTree(`${top}/victim`)
    await use(`${top}/out`, `${top}/victim`)
    expect(await describeTree(`${top}/victim`)).toEqual(before)
    expect(fs.readdirSync(top)).toEqual(['out', 'victim'])
  }

  it('writes no name that POSIX does not allow', () =>
    besideVictim(async (out, victim) => {
      const bad = await file('bad')
      const names = ['', '.', '../beside', '../victim/secret', `${victim}/new`, 'a\0b', 'x'.repeat(256), 'ok']
      await get(await directory([['..', await directory([['up', bad]])], ...names.map((name) => [name, bad])]), out)
      expect(fs.readdirSync(out)).toEqual(['ok'])
      expect(shared.warnings).toHaveLength(8)
    }))

  it('does not write through a symlink that a second entry of the same name would follow', () =>
    besideVictim(async (out, victim) => {
      const bad = await file('bad')
      const entries = [
        ['d', await link(victim)],
        ['d', await directory([['secret', bad]])],
        ['f', await link(`${victim}/secret`)],
        ['f', bad],
      ]
      await get(await directory(entries), out, { force: true })
      expect(fs.readlinkSync(`${out}/d`)).toBe(victim)
    }))

  it("gives a symlink's attributes to the symlink", () =>
    besideVictim(async (out, victim) => {
      const posix = { uid: 12, gid: 34, xattrs: new Map([['user.x', 'y']]) }
      const attrs = { mode: 0o777, mtime: { secs: 5, nsecs: 0 }, posix }
      await get(await directory([['l', await link(`${victim}/secret`, attrs)]]), out)
      expect(fs.lstatSync(`${out}/l`).mtimeMs).toBe(5000)
    }))

  it('makes no hard link to a path that its table names outside', () =>
    besideVictim(async (out, victim) => {
      const hardLinks = encodeHardLinks([['../victim/secret', 'x', 'd/secret']])
      const entries = [
        ['d', await link(victim)],
        ['x', await file('own')],
      ]
      await get(await directory(entries, { posix: { uid: 0, gid: 0, hardLinks } }), out)
      expect(fs.readFileSync(`${out}/x`, 'utf8')).toBe('own')
    }))

  it('replaces the symlinks that an earlier get left, and only when forced', () =>
    besideVictim(async (out, victim) => {
      const bad = await file('bad')
      const links = { d: await link(victim), f: await link(`${victim}/secret`) }
      await get(await directory(Object.entries(links)), out)
      const second = await directory(Object.entries({ d: await directory([['secret', bad]]), f: bad }))
      expect(await failureOf(get(second, out))).toMatch(/out\/d": it already exists; replace it with --force/)
      await get(second, out, { force: true })
      expect(await box.sh(`cd ${out}; find . -type f | sort; cat f d/secret`)).toBe('./d/secret\n./f\nbadbad')
    }))
})

it('leaves no half file when a block is missing, and keeps the file that it was to replace', async () => {
  const here = { ...(await file('here')), size: 4 }
  const lost = { cid: sha256Cid(1, Codec.raw, 'x'.repeat(32)), tsize: 4, size: 4 }
  const broken = await putFileBlock(shared.session.dag, 1, Buffer.alloc(0), [here, lost])
  const dir = shared.fresh()
  expect(await failureOf(get(broken, `${dir}/new`))).toContain(formatCid(lost.cid))
  fs.writeFileSync(`${dir}/old`, 'precious')
  await failureOf(get(broken, `${dir}/old`, { force: true }))
  expect(await box.sh(`cd ${dir}; ls -A; cat old`)).toBe('old\nprecious')
})

it('adds to a directory that is in use, and leaves its attributes alone', async () => {
  const dir = shared.fresh()
  fs.mkdirSync(`${dir}/mine`, { recursive: true, mode: 0o700 })
  await get(await directory([['f', await file('x')]], { mode: 0o777 }), dir)
  expect(fs.readdirSync(dir)).toEqual(['f', 'mine'])
  expect(fs.statSync(dir).mode & 0o777).toBe(0o700)
})

it('makes holes of long runs of zeros', async () => {
  await box.sh('printf Z | dd of=sparse bs=1 seek=40000000 status=none; truncate -s 64M sparse')
  await get({ cid: await addLocal(shared.session, box.path('sparse')) }, box.path('copy'))
  await box.sh('cmp sparse copy')
  expect(fs.statSync(box.path('copy')).blocks * 512).toBeLessThan(2 ** 20)
})
