import { statSync } from 'node:fs'
import { expect, it, vi } from 'vitest'
import { makeSpecial, splitDevice } from '../../../src/archive/local/syscalls.js'
import { temporaryDirectory } from '../../support/repo.js'
import { isRoot } from '../../support/requirements.js'

// A newer glibc keeps `__xmknod` for old programs, under a version that only dlvsym finds.
vi.mock('koffi', async (importOriginal) => {
  const { default: koffi } = await importOriginal()
  const libc = koffi.load(null)
  const func = (prototype) => {
    if (prototype.includes(' mknod(')) throw new Error("Cannot find function 'mknod' in shared library")
    if (!prototype.includes('__xmknod')) return libc.func(prototype)
    const version = process.arch === 'x64' ? 'GLIBC_2.2.5' : 'GLIBC_2.17'
    const address = libc.func('void *dlvsym(void *, const char *, const char *)')(null, '__xmknod', version)
    return koffi.decode(address, koffi.proto(prototype))
  }
  return { default: { errno: koffi.errno, sizeof: koffi.sizeof, load: () => ({ func }) } }
})

const isGlibc = process.report.getReport().header.glibcVersionRuntime !== undefined

it.runIf(isRoot() && isGlibc)('makes a device with a glibc that has no mknod', () => {
  const path = `${temporaryDirectory()}/disk`
  makeSpecial(path, 'block', 0o600, 259, 70_000)
  const stats = statSync(path, { bigint: true })
  expect([stats.isBlockDevice(), splitDevice(stats.rdev)]).toEqual([true, { major: 259, minor: 70_000 }])
  expect(() => makeSpecial(path, 'block', 0o600, 1, 1)).toThrow('EEXIST')
})
