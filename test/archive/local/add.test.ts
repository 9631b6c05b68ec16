import { mkdirSync, rmSync, writeFileSync } from 'node:fs'
import { beforeAll, describe, expect, it } from 'vitest'
import { silentLog } from '../../../src/errors.js'
import { formatCid } from '../../../src/ipld/cid.js'
import { addLocal } from '../../../src/operations/add.js'
import { reencodeTree } from '../../../src/operations/reencode.js'
import { Session } from '../../../src/session/session.js'
import { cidOf } from '../../support/listing.js'
import { temporaryDirectory } from '../../support/repo.js'
import { canMount, hasTools, hasVectors, isRoot } from '../../support/requirements.js'
import { configFor, keystream, makeTree, readVectors } from '../../support/vector-trees.js'
import { failureOf, richTree, sharedSession } from '../support.js'

const shared = sharedSession()
const { box } = shared
const add = async (local, options) => formatCid(await addLocal(shared.session, local, options))

function* keystreamChunks({ seed, size }) {
  const next = keystream(seed)
  for (let left = size; left > 0; left -= 2 ** 20) yield next(Math.min(left, 2 ** 20))
}

describe.runIf(hasVectors())('known CIDs', () => {
  it.each(readVectors('cids.json'))('$name', async (vector) => {
    const dir = temporaryDirectory()
    writeFileSync(`${dir}/config.json`, configFor(vector))
    // The largest go in as streams, which spares writing them twice.
    const isLarge = vector.input.chacha20?.size > 2 ** 27
    const input = isLarge ? keystreamChunks(vector.input.chacha20) : `${dir}/input`
    if (!isLarge) makeTree(input, vector.input)
    const session = await Session.open({ repo: `${dir}/repo`, config: `${dir}/config.json`, offline: true }, silentLog)
    const cid = await addLocal(session, input, { attribs: 'minimal' }).finally(() => session.close())
    expect(formatCid(cid)).toBe(vector.cid)
  })

  it.runIf(isRoot()).each(readVectors('attribs.json'))('$name under $schema', async ({ input, schema, cid }) => {
    const local = shared.fresh()
    makeTree(local, input)
    expect(await add(local, { attribs: schema })).toBe(cid)
  })
})

describe.runIf(isRoot() && hasTools('setfattr', 'setcap', 'setfacl'))('a tree with a little of everything', () => {
  const rich = box.path('rich')
  beforeAll(() => box.sh(richTree('rich')))

  it.runIf(canMount())('has the CID that copying it into a mount gives', async () => {
    const cid = await add(rich, { attribs: 'maximal' })
    const mount = await box.mount('--attribs', 'maximal')
    expect(await box.sh(`cp -a rich mnt/mfs/; ${cidOf('mnt/mfs/rich')}`)).toBe(cid)
    await mount.unmount()
  })

  it('stops at a device under a narrower schema, names it, and pins nothing', async () => {
    const pins = shared.pins()
    expect(await failureOf(add(rich))).toMatch(/"disk".*block device.*--attribs maximal.*--skip-unsupported/)
    expect(shared.pins()).toEqual(pins)
  })

  it('keeps what each schema holds, when told to skip the rest', async () => {
    const skipping = async (attribs) =>
      shared.entries(await addLocal(shared.session, rich, { attribs, skipUnsupported: true }))
    const common = await skipping('common')
    expect(shared.warnings).toEqual([expect.stringContaining('"disk"'), expect.stringContaining('"null"')])
    expect(common['d/deep/a2'].linkTo).toEqual(['a'])
    expect(common.capable.xattrs).toBeUndefined()
    expect(common.a.mtime).toEqual({ secs: -86401, nsecs: 750_000_000 })

    const minimal = await skipping('minimal')
    expect(Object.keys(common).filter((path) => !(path in minimal))).toEqual(['pipe'])
    expect(minimal['d/deep/a2']).toMatchObject({ text: 'one\n', linkTo: undefined, absent: ['mode', 'mtime', 'owner'] })
  })

  it.each(['minimal', 'common'])('is encoded anew under %s as adding it again would', async (attribs) => {
    const options = { attribs, skipUnsupported: true }
    const full = await addLocal(shared.session, rich, { attribs: 'maximal' })
    expect(formatCid(await reencodeTree(shared.session, full, options))).toBe(await add(rich, options))
  })

  it('is chunked anew by cp --profile, with every attribute kept', async () => {
    const full = await add(rich, { attribs: 'maximal' })
    const old = await box.cidfs('add', 'rich', '--attribs', 'maximal', '--profile', 'unixfs-v0-2015')
    expect(old).toMatch(/^Qm/)
    expect(await box.cidfs('cp', old, '/mfs/new', '--profile', 'unixfs-v1-2025')).toBe(full)
  })
})

it('gives a sparse file the CID of the same bytes in full, without reading its holes', async () => {
  await box.sh(`printf A | dd of=sparse bs=1 seek=1048575 status=none; echo B | dd of=sparse bs=1 seek=5000000 status=none
    truncate -s 9000001 sparse; cp --sparse=never sparse dense; printf Z | dd of=huge bs=1 seek=500G status=none`)
  const options = { attribs: 'minimal' }
  expect(await add(box.path('sparse'), options)).toBe(await add(box.path('dense'), options))
  let read = 0
  const progress = (bytes) => {
    read += bytes
  }
  const huge = await shared.entries(await addLocal(shared.session, box.path('huge'), { progress }))
  expect(huge[''].content.size).toBe(500 * 2 ** 30 + 1)
  expect(read).toBeLessThan(2 ** 22)
})

it('stores a media type on each file, and refuses one that is not valid or has no place', async () => {
  const dir = shared.fresh()
  makeTree(dir, { type: 'directory', entries: { f: { type: 'file', text: 'x' }, l: { type: 'symlink', target: 'f' } } })
  const entries = await shared.entries(await addLocal(shared.session, dir, { mime: 'text/css' }))
  expect(Object.values(entries).map(({ xattrs }) => xattrs?.get('user.mime_type'))).toEqual([
    undefined,
    'text/css',
    undefined,
  ])
  expect(await failureOf(add(dir, { mime: 'text/html\r\nX: y' }))).toContain('is not a media type')
  expect(await failureOf(add(dir, { mime: 'text/css', attribs: 'minimal' }))).toContain('--attribs common')
})

it('leaves out the repo when it lies in the tree', async () => {
  const dir = temporaryDirectory()
  mkdirSync(`${dir}/kept`)
  const warnings = []
  const session = await Session.open({ repo: `${dir}/repo`, offline: true }, { warn: (line) => warnings.push(line) })
  const cid = await addLocal(session, dir, { attribs: 'minimal' }).finally(() => session.close())
  expect(warnings).toEqual([expect.stringContaining('it is the repo itself')])
  rmSync(`${dir}/repo`, { recursive: true })
  expect(formatCid(cid)).toBe(await add(dir, { attribs: 'minimal' }))
})

it('names a path that is not there', async () => {
  expect(await failureOf(add('/no/such'))).toBe('cannot add "/no/such": no such file or directory')
})

it('reads stdin, prints the CID alone, pins it and grafts it', async () => {
  const cid = 'bafkreifzjut3te2nhyekklss27nh3k72ysco7y32koao5eei66wof36n5e'
  const result = await box.try(['add', '-', '--to', '/mfs/in/hello'], { input: 'hello world' })
  expect(result).toMatchObject({ code: 0, stdout: `${cid}\n`, stderr: '' })
  expect(shared.pins()).toContain(cid)
  expect(await box.sh('cidfs get /mfs/in/hello out/; cat out/hello')).toBe('hello world')
})
