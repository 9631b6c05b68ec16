// The macOS values are those of xnu's bsd/sys/{errno,fcntl,types,xattr}.h and of macFUSE's lib/{fuse,mount_darwin}.c.
import { constants, readdirSync, readFileSync } from 'node:fs'
import { homedir, constants as osConstants } from 'node:os'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { loadSettings } from '../../../src/config/load.js'
import { parseBsdMounts, repoOf, sourceFor } from '../../../src/fuse/mount-table.js'
import { libfuseOptions } from '../../../src/fuse/native/mount.js'
import { platformOf } from '../../../src/fuse/native/platform.js'
import { unmountCommands } from '../../../src/fuse/unmount.js'
import { temporaryDirectory } from '../../support/repo.js'

const darwin = platformOf('darwin')
const linux = platformOf('linux')
const SOURCES = new URL('../../../src/', import.meta.url)
const sources = readdirSync(SOURCES, { recursive: true })
  .filter((file) => file.endsWith('.ts'))
  .map((file) => ({ file, text: readFileSync(new URL(file, SOURCES), 'utf8') }))
const OPTIONS = { directory: '/Users/me/mfs', source: 'cidfs:/r' }

test("this machine's table agrees with Node's constants", () => {
  const here = platformOf(process.platform)
  expect(here.open).toEqual({ write: constants.O_WRONLY | constants.O_RDWR, append: constants.O_APPEND })
  for (const name of ['ENOTEMPTY', 'ENAMETOOLONG', 'ENOTSUP', 'ETIMEDOUT', 'EILSEQ', 'ESTALE']) {
    expect(here.errno(name)).toBe(osConstants.errno[name])
  }
})

describe('on macOS', () => {
  test('errnos are its own, and a missing attribute is ENOATTR', () => {
    const names = ['ENOENT', 'ENOTSUP', 'ETIMEDOUT', 'ENAMETOOLONG', 'ENOTEMPTY', 'EDQUOT', 'EILSEQ', 'ENODATA']
    expect(names.map(darwin.errno)).toEqual([2, 45, 60, 63, 66, 69, 92, 93])
    expect(darwin.errno('EPROTO')).toBe(5)
  })

  test('every errno that the filesystem throws has a number', () => {
    const below = sources.filter(({ file }) => /^(vfs|mfs|attribs|unixfs|fuse\/native)\//.test(file))
    const thrown = new Set(
      below.flatMap(({ text }) => Array.from(text.matchAll(/'(E[A-Z2]{2,})'/g), ([, name]) => name)),
    )
    expect(thrown.size).toBeGreaterThan(15)
    expect([...thrown].filter((name) => darwin.errno(name) === darwin.errno('EIO'))).toEqual(['EIO'])
  })

  test('flags are its own', () => {
    expect(darwin.open).toEqual({ write: 3, append: 8 })
    expect(darwin.xattrFlags).toEqual({ create: 2, replace: 4 })
    expect([0, 1, 2, 4].map((flags) => darwin.renameModes.get(flags))).toEqual([
      'replace',
      undefined,
      'exchange',
      'noReplace',
    ])
  })

  test('a device has 8 bits of major above 24 of minor', () => {
    expect(darwin.encodeDevice(3, 2)).toBe(0x03000002)
    expect(darwin.encodeDevice(200, 70000)).toBe(0xc8011170)
    expect(darwin.decodeDevice(0xc8011170 | 0)).toEqual({ major: 200, minor: 70000 })
    expect(linux.encodeDevice(3, 2)).toBe(0x302)
  })

  test('extended attributes are stored as user attributes, and the computed ones keep their names', () => {
    const names = ['com.apple.quarantine', 'user.a', 'ipfs.cid']
    expect(names.map(darwin.storedXattr)).toEqual(['user.com.apple.quarantine', 'user.user.a', 'ipfs.cid'])
    const stored = ['user.com.apple.quarantine', 'security.capability', 'user.ipfs.cid', 'user.']
    expect(stored.map(darwin.shownXattr)).toEqual(['com.apple.quarantine', undefined, undefined, undefined])
  })

  test('the volume is named for its directory, and gets none of the options of Linux', () => {
    expect(libfuseOptions({ ...OPTIONS, directory: '/Users/me/my files,allow_other\\' }, darwin)).toEqual([
      'fsname=cidfs:/r',
      'default_permissions',
      'entry_timeout=0.25',
      'attr_timeout=0',
      'volname=my files_allow_other_',
      'daemon_timeout=600',
    ])
    expect(libfuseOptions(OPTIONS, linux).join()).not.toMatch(/volname|apple|daemon/)
  })

  test('a mount is found in the output of mount(8), and unmounted by umount(8)', () => {
    const rows = parseBsdMounts(`/dev/disk3s1s1 on / (apfs, sealed, local, read-only, journaled)
map auto_home on /System/Volumes/Data/home (autofs, automounted, nobrowse)
${sourceFor('/Users/me/a on b')} on /Users/me/my (old) files (macfuse, nodev, nosuid, synchronous, mounted by me)\n`)
    expect(rows.map(({ directory, type }) => `${type} ${directory}`)).toEqual([
      'apfs /',
      'autofs /System/Volumes/Data/home',
      'macfuse /Users/me/my (old) files',
    ])
    expect(rows.map(repoOf)).toEqual([undefined, undefined, '/Users/me/a on b'])
    expect(unmountCommands('darwin', false, false)).toEqual([['/sbin/umount']])
    expect(unmountCommands('darwin', false, true)).toEqual([['/sbin/umount', '-f']])
  })

  test('the default mount points are under the home directory', () => {
    const platform = vi.spyOn(process, 'platform', 'get').mockReturnValue('darwin')
    onTestFinished(() => platform.mockRestore())
    const home = homedir()
    const { mounts } = loadSettings(temporaryDirectory(), { offline: true })
    expect(mounts).toMatchObject({ ipfs: `${home}/ipfs`, ipns: `${home}/ipns`, mfs: `${home}/mfs` })
  })

  test("the code that binds Linux's calls and structures is loaded only on demand", () => {
    const outside = sources.filter(({ file }) => !/^fuse\/(kernel\/|native\/fuse-native)/.test(file))
    const imports = outside.flatMap(({ text }) => Array.from(text.matchAll(/ from '(\.[^']*)'/g), ([, path]) => path))
    // protocol.ts holds only numbers.
    expect([...new Set(imports.filter((path) => /kernel\/|fuse-native/.test(path)))]).toEqual(['../kernel/protocol.js'])
  })
})
