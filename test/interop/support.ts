import { chmodSync, mkdirSync, symlinkSync, utimesSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { afterAll, beforeAll, vi } from 'vitest'
import { sharedSandbox } from '../support/sandbox.js'
import { keystream } from '../support/vector-trees.js'
import { KuboNode } from './kubo-node.mjs'

/** A running Kubo for all the tests of a file or a `describe`. */
export function sharedKubo(options = {}, ...flags) {
  const dir = sharedSandbox().path('kubo')
  const node = new KuboNode(dir)
  beforeAll(async () => {
    await KuboNode.create(dir, options)
    await node.start(...flags)
  })
  afterAll(() => node.stop())
  return node
}

/** Files on both sides of every chunk size, a symlink, odd names, and modes and times that are not the defaults. */
export function makeSample(dir, seed = 'sample') {
  const next = keystream(seed)
  const files = { empty: 0, tiny: 5, 'näme with space': 1000, 'a/b/chunk': 262144, 'a/large': 2_500_001 }
  mkdirSync(join(dir, 'a/b'), { recursive: true })
  mkdirSync(join(dir, 'nothing'))
  symlinkSync('a/large', join(dir, 'link'))
  for (const [name, size] of Object.entries(files)) writeFileSync(join(dir, name), next(size))
  chmodSync(join(dir, 'tiny'), 0o600)
  chmodSync(join(dir, 'a/b'), 0o750)
  for (const [index, name] of [...Object.keys(files), 'a/b', 'a', 'nothing', '.'].entries()) {
    utimesSync(join(dir, name), 1e9, 1e9 + index + 0.25)
  }
  return dir
}

/** Enough long names to be sharded under either profile. */
export function addLargeDirectory(dir) {
  mkdirSync(join(dir, 'many'))
  for (let n = 0; n < 1100; n++) writeFileSync(join(dir, 'many', String(n).padStart(230, 'x')), String(n % 7))
  return dir
}

/** A line for each node but the symlinks, in the format of `find -printf`. */
export const survey = (box, dir, format) => box.sh(`cd '${dir}'; find . ! -type l -printf '%p ${format}\\n' | sort`)

export const eventually = (check) => vi.waitFor(check, { timeout: 60_000, interval: 200 })
