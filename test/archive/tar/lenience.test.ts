// What GNU tar reads with a warning or none. The expected values are those that GNU tar 1.34 extracts.
import { describe, expect, it } from 'vitest'
import { importTar } from '../../../src/operations/tar.js'
import { member, sharedSession, tar } from '../support.js'

const shared = sharedSession()
const entriesOf = async (bytes) => shared.entries((await importTar(shared.session, [bytes])).cid)
const file = member('f', { text: 'hi' })
const header = (flag, text) => member('h', { flag, text })

describe('the end of an archive', () => {
  it.each([
    ['is missing', [file], 'no end marker'],
    ['is cut short', [file, Buffer.alloc(100)], 'no end marker'],
    ['is missing after a global header', [file, header('g', '8 uid=5\n')], 'no end marker'],
    ['is one block, before something else', [file, Buffer.alloc(512), member('g')], 'ignored what follows'],
  ])('%s, with a warning', async (_, parts, warning) => {
    expect(Object.keys(await entriesOf(Buffer.concat(parts)))).toEqual(['', 'f'])
    expect(shared.warnings).toEqual([expect.stringContaining(warning)])
  })

  it('may follow an extended header that has no member', async () => {
    expect(Object.keys(await entriesOf(tar(file, header('x', '8 uid=5\n'))))).toEqual(['', 'f'])
  })
})

it.each([
  ['5.', 5, 0],
  ['1e3', 1, 0],
  [`${'0'.repeat(30)}5`, 5, 0],
  [`1.${'1'.repeat(30)}`, 1, 111_111_111],
  ['-1.0000000001', -2, 999_999_999],
  ['-1.9999999999', -2, 0],
  ['-0', 0, 0],
])('reads the time %s', async (mtime, secs, nsecs) => {
  expect((await entriesOf(tar(member('f', { pax: { mtime } })))).f.mtime).toEqual({ secs, nsecs })
})

it.each([
  ['zeros before a number', header('x', `38 uid=${'0'.repeat(29)}5\n`), { f: { uid: 5 } }],
  ['blanks around a length', header('x', ' 12   uid=5\n'), { f: { uid: 5 } }],
  ['a NUL after a path', header('x', '12 path=ab\0\n'), { ab: { text: 'hi' } }],
  ['a global path and size', header('g', '11 path=zz\n9 size=1\n'), { zz: { text: 'h' } }],
  ['a volume label with data', header('V', 'abc'), { f: { text: 'hi' } }],
  ['an unknown type as a file', header('Z', 'abc'), { h: { type: 'file', text: 'abc' }, f: { text: 'hi' } }],
])('reads %s', async (_, first, expected) => {
  expect(await entriesOf(tar(first, file))).toMatchObject(expected)
})

describe('an extended attribute that cannot be held', () => {
  const withXattrs = (xattrs, fields) => {
    const pax = Object.fromEntries(Object.entries(xattrs).map(([name, value]) => [`SCHILY.xattr.${name}`, value]))
    return entriesOf(tar(member('f', { pax, ...fields })))
  }

  it.each([
    ['user.a', '1', { flag: '2', link: 'x' }, 'only files and directories'],
    ['user.a', '1', { flag: '6' }, 'only files and directories'],
    ['user.big', 'x'.repeat(65_537), {}, 'over the limit of 64 KiB'],
    [`user.${'n'.repeat(251)}`, '1', {}, 'over 255 bytes'],
    ['system.posix_acl_access', 'junk', {}, 'malformed'],
    ['system.posix_acl_default', '\x02\0\0\0', {}, 'a file has no such ACL'],
    ['security.capability', 'junk', {}, 'malformed'],
  ])('is left out with a warning, case %#', async (name, value, fields, warning) => {
    const { f } = await withXattrs({ [name]: value, 'trusted.kept': 'v' }, fields)
    expect([...f.xattrs.keys()]).toEqual(['trusted.kept'])
    expect(shared.warnings).toEqual([expect.stringContaining(warning)])
  })

  it('is one of the last by name, when together they are too large', async () => {
    const { f } = await withXattrs(Object.fromEntries([...'edcba'].map((name) => [`user.${name}`, 'x'.repeat(60_000)])))
    expect([...f.xattrs.keys()].sort()).toEqual(['user.a', 'user.b', 'user.c', 'user.d'])
    expect(shared.warnings).toEqual([expect.stringContaining('left out 1 of the extended attributes of "f"')])
  })
})
