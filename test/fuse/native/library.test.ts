import { readFileSync } from 'node:fs'
import { expect, onTestFinished, test, vi } from 'vitest'
import { chooseLibrary, VERSIONS } from '../../../src/fuse/native/library.js'
import { loadLibrary } from '../../../src/fuse/native/load-library.js'

test.each([
  ['linux', 'x64', undefined, 'fuse-native'],
  ['linux', 'x64', '', 'fuse-native'],
  ['linux', 'x64', 'fuse-napi', 'fuse-napi'],
  ['linux', 'arm64', undefined, 'fuse-napi'],
  ['darwin', 'arm64', undefined, 'fuse-napi'],
  ['darwin', 'x64', undefined, 'fuse-napi'],
])('%s on %s, asked for %j, gets %s', (platform, arch, wanted, library) => {
  expect(chooseLibrary(platform, arch, wanted)).toBe(library)
})

test('a library that cannot run is refused by name', () => {
  expect(() => chooseLibrary('darwin', 'arm64', 'fuse-native')).toThrow('must be fuse-napi on this machine')
  expect(() => chooseLibrary('linux', 'x64', 'fuse')).toThrow('"fuse", and must be fuse-native or fuse-napi')
})

test('package.json pins the versions whose insides the bindings know', () => {
  const manifest = JSON.parse(readFileSync(new URL('../../../package.json', import.meta.url), 'utf8'))
  expect(manifest.optionalDependencies).toEqual(VERSIONS)
})

test.each([
  [{ code: 'MODULE_NOT_FOUND' }, /^the optional package fuse-napi is not installed; install Node 22 .* cidfs again/],
  [{ message: 'libfuse3.so.3: no such file\nmore' }, /^the optional package fuse-napi does not load \(libfuse3[^\n]*$/],
])('a library that fails with %j is named in one line, with the cure', async (failure, message) => {
  vi.stubEnv('CIDFS_FUSE_LIBRARY', 'fuse-napi')
  vi.doMock('../../../src/fuse/native/fuse-napi.js', () => ({
    load() {
      throw Object.assign(new Error(), failure)
    },
  }))
  onTestFinished(() => vi.unstubAllEnvs())
  await expect(loadLibrary()).rejects.toThrow(message)
})
