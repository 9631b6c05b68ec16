import { readFileSync, writeFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { sandbox } from '../support/sandbox.js'

/** Lists on stderr each file that is imported. */
const HOOKS = `import { writeSync } from 'node:fs'
export const load = (url, context, next) => (writeSync(2, url + '\\n'), next(url, context))`

test('a short command imports a few files, and no package from outside the bundle', async () => {
  const box = sandbox()
  writeFileSync(box.path('hooks.mjs'), HOOKS)
  writeFileSync(box.path('spy.cjs'), `require('node:module').register('file://${box.path('hooks.mjs')}')`)
  const env = { ...box.env, NODE_OPTIONS: `--no-warnings --import ${box.path('spy.cjs')}` }
  const { code, stderr } = await box.try(['stat', '/mfs'], { env })
  const files = stderr.split('\n').filter((url) => url.startsWith('file:'))
  expect(code).toBe(0)
  expect(files).toContainEqual(expect.stringContaining('/chunks/session'))
  expect(files.length).toBeLessThan(25)
  expect(files.filter((url) => !url.startsWith(new URL('../../dist/', import.meta.url).href))).toEqual([])
})

test('the licences of the packages in the bundle go with it', () => {
  const licences = readFileSync(new URL('../../dist/chunks/LICENSES.md', import.meta.url), 'utf8')
  expect(licences).toMatch(/^## yargs .*\(MIT\)\n\nMIT License/m)
})
