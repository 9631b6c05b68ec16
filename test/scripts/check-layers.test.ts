import { expect, test } from 'vitest'
import { sandbox } from '../support/sandbox.js'

const SCRIPT = new URL('../../scripts/check-layers.mjs', import.meta.url).pathname

test.each([
  ['mfs', '../repo/x.js', 0],
  ['repo', '../mfs/x.js', 1],
  ['fuse', '../gateway/x.js', 1],
  ['misc', '../repo/x.js', 1],
])('%s/ importing %s gives status %i', async (folder, target, code) => {
  const box = sandbox()
  await box.sh(`mkdir -p src/${folder}; echo "await import('${target}')" >src/${folder}/a.ts`)
  expect((await box.run(process.execPath, [SCRIPT, 'src'])).code).toBe(code)
})

test.each([
  ["import { a } from './a.js'", 1],
  ["await import('./a.js')", 1],
  ["import type { A } from './a.js'", 0],
])('a file that answers an import with %j gives status %i', async (line, code) => {
  const box = sandbox()
  await box.sh(`mkdir -p src/mfs; echo "import { b } from './b.js'" >src/mfs/a.ts; echo "${line}" >src/mfs/b.ts`)
  expect((await box.run(process.execPath, [SCRIPT, 'src'])).code).toBe(code)
})
