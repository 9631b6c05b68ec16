import { chmodSync, mkdirSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { expect, test } from 'vitest'
import { checkAllowOther, checkDriver, checkHelper, checkMacfuse, checkPrivilege } from '../../src/fuse/checks.js'
import { temporaryDirectory } from '../support/repo.js'
import { isRoot } from '../support/requirements.js'

function machineWith(files, others = {}) {
  const prefix = temporaryDirectory()
  for (const [path, text] of Object.entries(files)) {
    mkdirSync(dirname(join(prefix, path)), { recursive: true })
    writeFileSync(join(prefix, path), text, { mode: 0o755 })
  }
  return { isRoot: false, hasName: true, programs: `${prefix}/nowhere:${prefix}/bin`, prefix, ...others }
}

test('a missing or plain fusermount3 is a problem for a user, and a note for root', () => {
  expect(checkHelper(machineWith({}))).toMatchObject({ status: 'problem', cure: 'install the package fuse3' })
  expect(checkHelper(machineWith({}, { isRoot: true })).status).toBe('note')
  const plain = checkHelper(machineWith({ 'bin/fusermount3': '' }))
  expect(plain).toMatchObject({ status: 'problem', cure: expect.stringMatching(/chmod u\+s .*bin\/fusermount3/) })
})

test.runIf(isRoot())('a setuid fusermount will do', () => {
  const machine = machineWith({ 'bin/fusermount': '' })
  chmodSync(`${machine.prefix}/bin/fusermount`, 0o4755)
  expect(checkHelper(machine).status).toBe('ok')
})

test.each([
  ['user_allow_other\n', true, 'ok'],
  ['# text\n  user_allow_other # why\r\n', true, 'ok'],
  ['#user_allow_other\n', true, 'problem'],
  // fusermount3 ignores a last line that does not end.
  ['user_allow_other', true, 'problem'],
  ['#user_allow_other\n', false, 'note'],
])('fuse.conf %j, with --allow-other %s, is %s', (text, isWanted, status) => {
  expect(checkAllowOther(machineWith({ 'etc/fuse.conf': text }), isWanted).status).toBe(status)
})

test.each([
  ['CapEff:\t00000000a80425fb\nCapBnd:\t000001ffffffffff\n', true, /SYS_ADMIN/],
  ['CapEff:\t0000000000000000\nCapBnd:\t00000000a80425fb\n', false, /SYS_ADMIN/],
  ['CapEff:\t0000000000000000\nCapBnd:\t000001ffffffffff\nNoNewPrivs:\t1\n', false, /NoNewPrivileges/],
  ['CapEff:\t0000000000000000\nCapBnd:\t000001ffffffffff\nNoNewPrivs:\t0\n', false, /^$/],
])('the rights %j, for root %s, have the cure %s', (status, root, cure) => {
  expect(checkPrivilege(machineWith({ 'proc/self/status': status }, { isRoot: root })).cure ?? '').toMatch(cure)
})

test.each([
  ['docker-default (enforce)\n', /apparmor=unconfined/],
  ['unconfined\n', /^$/],
])('the AppArmor profile %j has the cure %s', (profile, cure) => {
  expect(checkPrivilege(machineWith({ 'proc/self/attr/current': profile })).cure ?? '').toMatch(cure)
})

test('a user with no name, as containers often have, cannot use fusermount3', () => {
  expect(checkPrivilege(machineWith({}, { hasName: false })).cure).toBe('add the user to /etc/passwd')
})

test.each([
  [undefined, true, 'it is not installed'],
  ['4.10.2', true, 'version 4.10.2 is too old'],
  ['5.3.1', false, 'its libfuse 3 is missing'],
  ['5.10.0', true, 'version 5.10.0'],
])('macFUSE %s, with its library %s: %s', (version, hasLibrary, detail) => {
  const manifest = `<key>CFBundleShortVersionString</key>\n\t<string>${version}</string>`
  const check = checkMacfuse(
    machineWith({
      ...(version && { 'Library/Filesystems/macfuse.fs/Contents/Info.plist': manifest }),
      ...(hasLibrary && { 'usr/local/lib/libfuse3.dylib': '' }),
    }),
  )
  expect(check).toMatchObject({ detail, status: version === '5.10.0' ? 'ok' : 'problem' })
})

test('an old kernel is sent to the other driver', async () => {
  expect(await checkDriver('kernel', true, '4.19.0-27-amd64')).toMatchObject({
    status: 'problem',
    cure: 'mount with --driver fuse-native',
  })
})
