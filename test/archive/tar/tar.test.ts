import { mkdirSync, readFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { gzipSync } from 'node:zlib'
import fc from 'fast-check'
import { beforeAll, describe, expect, it } from 'vitest'
import { describeTree } from '../../../scripts/image-checks.mjs'
import { Unpacker } from '../../../src/archive/tar/unpacker.js'
import { formatCid } from '../../../src/ipld/cid.js'
import { addLocal } from '../../../src/operations/add.js'
import { exportTar, importTar } from '../../../src/operations/tar.js'
import { memoryDag } from '../../support/memory.js'
import { hasTools, isRoot } from '../../support/requirements.js'
import { collect, failureOf, hardLink, member, richTree, sharedSession, symlink, tar } from '../support.js'

const shared = sharedSession()
const { box } = shared
const add = (name, attribs = 'maximal') => addLocal(shared.session, box.path(name), { attribs })
const cidOf = async (bytes, options) => (await importTar(shared.session, [bytes], options)).cid
const entriesOf = async (...members) => shared.entries(await cidOf(tar(...members)))
const tarOf = (cid, options) => collect((write) => exportTar(shared.session, formatCid(cid), write, options))
const gnuTar = async (flags) => (await box.run('bash', ['-c', `tar -cf - ${flags}`])).bytes

describe.runIf(isRoot() && hasTools('setfattr', 'setcap', 'setfacl'))('a tree with a little of everything', () => {
  let cid
  beforeAll(async () => {
    await box.sh(richTree('rich'))
    cid = await add('rich')
  })

  it("has the same CID from GNU tar's PAX archive as from add", async () => {
    expect(await cidOf(await gnuTar('--format=pax --xattrs -C rich .'))).toBe(cid)
  })

  it('keeps its ACLs when they come as text, unless they have names for ids', async () => {
    const flags = "--format=pax --acls --xattrs --xattrs-exclude='system.*' -C rich ."
    expect(await cidOf(await gnuTar(flags))).toBe(cid)
    const named = await entriesOf(member('f', { pax: { 'SCHILY.acl.access': 'user::rw-,user:somebody:r--' } }))
    expect(named.f.xattrs).toBeUndefined()
    expect(shared.warnings).toEqual([expect.stringContaining('left out the ACL of "f"')])
  })

  it("has the same CID from GNU tar's own format, but for what that has no place for", async () => {
    await box.sh(`cp -r --preserve=mode,ownership,links rich plain; setfacl -Rb plain
      find plain -exec touch -h -d @-5 {} +; touch -d @9000000000 plain/a`)
    expect(await cidOf(await gnuTar('--format=gnu --label=volume -C plain .'))).toBe(await add('plain'))
  })

  it('is exported to the same bytes each time, which import to the same CID and which GNU tar unpacks', async () => {
    const archive = await tarOf(cid)
    expect(await cidOf(archive)).toBe(cid)
    expect((await box.try(['tar', 'export', formatCid(cid)])).bytes.equals(archive)).toBe(true)
    await box.sh("mkdir out; tar -xpf - -C out --xattrs --xattrs-include='*' --delay-directory-restore", {
      input: archive,
    })
    expect(await describeTree(box.path('out'))).toEqual(await describeTree(box.path('rich')))
  })

  it('has its privileged entries reported on stderr, beside the CID alone on stdout', async () => {
    expect(await box.try(['tar', 'import', '-'], { input: gzipSync(await tarOf(cid), { level: 1 }) })).toMatchObject({
      stdout: `${formatCid(cid)}\n`,
      stderr: 'Setuid (1): /su\nSetgid (1): /su\nWith capabilities (1): /capable\nDevices (2): /disk, /null\n',
    })
  })
})

it('gives the CID back for sockets, and for nodes that store no attributes', async () => {
  await box.sh('mkdir -p bare/d; echo a >bare/d/f; echo b >bare/x; chmod +x bare/x; ln -s x bare/l; mkdir sockets')
  const bare = await add('bare', 'minimal')
  expect(await cidOf(await tarOf(bare))).toBe(bare)
  expect(await cidOf(await tarOf(await add('bare'), { attribs: 'minimal' }))).toBe(bare)
  const filled = await shared.entries(await cidOf(await tarOf(bare), { attribs: 'common' }))
  expect(filled['d/f']).toMatchObject({ absent: [], mode: 0o644, uid: 0, mtime: { secs: 0 } })

  const server = createServer()
  await new Promise((resolve) => server.listen(box.path('sockets/s'), resolve))
  const sockets = await add('sockets').finally(() => server.close())
  expect(await cidOf(await tarOf(sockets))).toBe(sockets)
})

describe.runIf(process.platform === 'linux')("GNU tar's other formats", () => {
  beforeAll(async () => {
    mkdirSync(box.path('holes'))
    await box.sh(`cd holes; for i in $(seq 60); do printf $i | dd of=many bs=1 seek=$((i * 70000)) status=none; done
      truncate -s 6M many; truncate -s 3M none; echo after >z`)
  })

  it.each(['gnu', 'pax --sparse-version=0.0', 'pax --sparse-version=0.1', 'pax --sparse-version=1.0'])(
    'reads sparse files in %s',
    async (format) => {
      const archive = await gnuTar(`--sparse --format=${format} -C holes .`)
      expect(archive.length).toBeLessThan(2 ** 20)
      expect(await cidOf(archive, { attribs: 'minimal' })).toBe(await add('holes', 'minimal'))
    },
  )

  it.each([
    ['v7', 'd'],
    ['ustar', 'd'.repeat(99)],
    ['gnu --listed-incremental=/dev/null', 'e'.repeat(99)],
  ])('reads %s', async (format, name) => {
    const dir = shared.fresh()
    await box.sh(`mkdir -p ${dir}/${name}; echo text >${dir}/${name}/file`)
    const cid = await cidOf(await gnuTar(`--format=${format} -C ${dir} ${name}`), { attribs: 'minimal' })
    expect(cid).toBe(await addLocal(shared.session, dir, { attribs: 'minimal' }))
  })
})

describe('names', () => {
  it('are taken from the root, and a later entry replaces an earlier one', async () => {
    const entries = await entriesOf('/abs', './a//b/../c', member('abs', { text: 'new' }), '.wh.plain')
    expect(Object.keys(entries)).toEqual(['', '.wh.plain', 'a', 'a/c', 'abs'])
    expect(entries.abs.text).toBe('new')
    expect(entries.a).toMatchObject({ mode: 0o755, uid: 0, gid: 0, mtime: { secs: 0, nsecs: 0 } })
  })

  it('go through symlinked parents without leaving the root', async () => {
    const links = [symlink('d/abs', '/usr'), symlink('d/up', '../../../etc'), symlink('chain', 'd/abs/../d')]
    const entries = await entriesOf(...links, 'd/abs/a', 'd/up/b', 'chain/c', hardLink('h', 'd/abs/a'))
    expect(Object.keys(entries).filter((path) => entries[path].type === 'file')).toEqual(['d/c', 'etc/b', 'h', 'usr/a'])
    expect(entries['usr/a'].linkTo).toEqual(['h'])
  })
})

it("takes a global header's values, and libarchive's extended attributes", async () => {
  const pax = { 'LIBARCHIVE.xattr.user.a%20b': 'AP8', 'SCHILY.xattr.user.a%20b': '\0\xff' }
  const entries = await entriesOf(member('g', { flag: 'g', text: '10 uid=77\n' }), member('f', { pax }))
  expect(entries.f).toMatchObject({ uid: 77, xattrs: new Map([['user.a b', '\0\xff']]) })
})

it('leaves out a device, its other names and what it replaces, when told to', async () => {
  const archive = tar('null', member('null', { flag: '3', major: 1, minor: 3 }), hardLink('also', 'null'), 'kept')
  expect(await failureOf(cidOf(archive, { attribs: 'common' }))).toMatch(/"null".*--skip-unsupported/)
  const { cid, counts } = await importTar(shared.session, [archive], { attribs: 'common', skipUnsupported: true })
  expect(Object.keys(await shared.entries(cid))).toEqual(['', 'kept'])
  expect(counts.skipped).toBe(2)
})

describe('bad input', () => {
  const good = tar(member('f', { text: 'x'.repeat(600) }), 'g')
  const sparse = (map, size) =>
    tar(member('s', { text: 'ab', pax: { 'GNU.sparse.size': size, 'GNU.sparse.map': map } }))
  const changed = (bytes, at, fill, length = 1) => Buffer.from(bytes).fill(fill, at, at + length)

  it.each([
    ['nothing', Buffer.alloc(0), 'it is empty'],
    ['a little text', Buffer.from('Not found'), 'not a tar archive'],
    ['some other file', readFileSync(new URL(import.meta.url)), 'not a tar archive'],
    ['a little binary', Buffer.from('7f454c4602010100000003003e', 'hex'), 'not a tar archive'],
    ['a cut within the first header', good.subarray(0, 300), 'cut off after 300 bytes'],
    ['a cut within a file', good.subarray(0, 700), 'cut off after 700 bytes'],
    ['a cut within the padding', good.subarray(0, 1500), 'cut off after 1500 bytes'],
    ['a cut within a later header', good.subarray(0, 1700), 'cut off after 1700 bytes'],
    ['a cut after an extended header', member('f', { pax: { uid: 1 } }).subarray(0, 1024), 'cut off after 1024'],
    ['a later volume', tar(member('f', { flag: 'M' })), 'continued from another volume'],
    ['a cut-off gzip trailer', gzipSync(good).subarray(0, -2), 'the gzip stream is cut off'],
    ['a wrong gzip checksum', changed(gzipSync(good), gzipSync(good).length - 8, 0, 4), 'the gzip stream is damaged'],
    ['a damaged header', changed(good, 1536, 0x7a), 'no valid header at byte 1536'],
    ['a header that was zeroed', changed(good, 0, 0, 512), 'the header at byte 0 is all zeros'],
    ['a name that climbs', tar('a/../../x'), '"a/../../x" climbs out of the root'],
    ['a hard link that climbs', tar(hardLink('l', '../x')), '"l" links to "../x", which climbs out of the root'],
    ['a hard link to nothing', tar(hardLink('l', 'x')), 'a hard link to "x", which is not there'],
    ['a hard link to a directory', tar('d/', hardLink('l', 'd')), 'a directory cannot be hard-linked'],
    ['a symlink loop', tar(symlink('a', 'b'), symlink('b', 'a'), 'a/f'), 'form a loop'],
    ['a file as a parent', tar('f', 'f/g'), '"f" is not a directory'],
    ['a file as the root', tar('.'), 'stands for the root'],
    ['a name of 256 bytes', tar(member('x', { pax: { path: 'n'.repeat(256) } })), 'over 255 bytes'],
    ['a name with a NUL', tar(member('x', { pax: { path: 'a\0b' } })), 'cannot be the name of a file'],
    ['an owner over 32 bits', tar(member('x', { pax: { uid: 2 ** 32 } })), 'the uid of "x" is out of range'],
    ['a huge extended header', tar(member('x', { flag: 'x', size: 2 ** 30 })), 'over the limit of 8 MiB'],
    ['a sparse map out of order', sparse('5,1,2,1', 9), 'out of order'],
    ['a sparse map past the end', sparse('8,2', 9), 'does not match its data'],
    ['a sparse file over the limit', sparse('0,2', 2 ** 41), '--max-size'],
    ['a stated size over the limit', tar(member('x', { pax: { size: 2 ** 41 } })), '--max-size'],
  ])('refuses %s, and pins nothing', async (_, bytes, message) => {
    const pins = shared.pins()
    expect(await failureOf(cidOf(bytes))).toContain(message)
    expect(shared.pins()).toEqual(pins)
  })

  it('counts implied directories and padding against the limits, which can be raised', async () => {
    expect(await failureOf(cidOf(tar('a/b/c'), { maxEntries: 2 }))).toContain('more than 2 entries')
    await cidOf(tar('a/b/c'), { maxEntries: 3 })
    const padding = gzipSync(Buffer.alloc(2 ** 22))
    expect(await failureOf(cidOf(padding, { maxSize: 2 ** 21 }))).toContain('more than 2097152 bytes')
    await cidOf(padding, { maxSize: 2 ** 22 })
  })

  it('warns of a second archive after the first', async () => {
    expect(await cidOf(Buffer.concat([good, good]))).toBe(await cidOf(good))
    expect(shared.warnings).toEqual(['ignored what follows the end of the archive'])
  })

  it('fails only in its own words, however the headers are mutated', async () => {
    const pax = {
      path: 'long/name',
      mtime: '1.5',
      uid: 7,
      'SCHILY.xattr.user.a': 'b',
      'SCHILY.acl.access': 'user:1:rwx',
    }
    const original = tar('d/', member('p', { pax }), symlink('l', 'd'), hardLink('l/h', 'long/name'), sparse('3,2', 9))
    const filled = [...original.keys()].filter((at) => original[at] || original[at - 1])
    const edit = fc.tuple(
      fc.constantFrom(...filled),
      fc.constantFrom(...Buffer.from('0179 ./-=,\n\0xLSg\x80\xff', 'latin1')),
    )
    const outcomes = { read: 0, refused: 0 }
    const property = fc.asyncProperty(fc.array(edit, { minLength: 1, maxLength: 3 }), async (edits) => {
      const bytes = Buffer.from(original)
      for (const [at, value] of edits) {
        bytes[at] = value
        // With a right checksum, so that the change gets past it.
        const block = bytes.subarray(at - (at % 512)).subarray(0, 512)
        if (!block.includes('ustar')) continue
        block.fill(' ', 148, 156).write(`${block.reduce((sum, byte) => sum + byte).toString(8)}\0`, 148)
      }
      const unpacker = await Unpacker.open({ ...shared.session.treeOptions('maximal'), dag: memoryDag() })
      const reading = unpacker.unpack([bytes]).then(() => unpacker.finish())
      await reading.then(
        () => outcomes.read++,
        () => failureOf(reading).then(() => outcomes.refused++),
      )
    })
    await fc.assert(property, { seed: 1, numRuns: 400 })
    expect(Math.min(outcomes.read, outcomes.refused)).toBeGreaterThan(40)
  })
})
