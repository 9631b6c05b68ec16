import { existsSync, readFileSync, writeFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { sandbox } from '../support/sandbox.js'

const DIST = new URL('../../dist/', import.meta.url)

/** Lists on stderr each file that is imported. */
const HOOKS = `import { writeSync } from 'node:fs'
export const load = (url, context, next) => (writeSync(2, url + '\\n'), next(url, context))`

/** And each that is required, or run as a script, with whether V8 took its compiled code. */
const SPY = `const vm = require('node:vm')
const say = (line) => require('node:fs').writeSync(2, line + '\\n')
require('node:module').register('file://' + __dirname + '/hooks.mjs')
vm.Script = class extends vm.Script {
  constructor(code, options) {
    super(code, options)
    say('file://' + options.filename + (this.cachedDataRejected === false ? ' compiled' : ' afresh'))
  }
}
process.on('exit', () => Object.keys(require.cache).forEach((path) => say('file://' + path)))`

async function loadedByStat(flags = '') {
  const box = sandbox()
  writeFileSync(box.path('hooks.mjs'), HOOKS)
  writeFileSync(box.path('spy.cjs'), SPY)
  const env = { ...box.env, NODE_OPTIONS: `--no-warnings --import ${box.path('spy.cjs')} ${flags}` }
  const { code, stderr } = await box.try(['stat', '/mfs'], { env })
  expect(code).toBe(0)
  return stderr.split('\n').filter((url) => url.startsWith('file:') && !url.endsWith('spy.cjs'))
}

test('a short command loads a few files, and no package from outside the bundle but koffi', async () => {
  const files = await loadedByStat()
  expect(files).toContainEqual(expect.stringContaining('/chunks/session'))
  expect(files.length).toBeLessThan(25)
  expect(files.filter((url) => !url.startsWith(DIST.href) && !url.includes('koffi'))).toEqual([])
})

test('it takes the compiled code that the build left, and does without where V8 refuses that', async () => {
  const ways = async (flags) => new Set((await loadedByStat(flags)).flatMap((line) => line.split(' ')[1] ?? []))
  const { compiledPathOf } = await import(new URL('chunks/loader.js', DIST))
  const isSameNode = existsSync(compiledPathOf(new URL('chunks/main.js', DIST).pathname))
  expect(await ways()).toEqual(new Set([isSameNode ? 'compiled' : 'afresh']))
  expect(await ways('--max-semi-space-size=3')).toEqual(new Set(['afresh']))
})

test('the licences of the packages in the bundle go with it', () => {
  const licences = readFileSync(new URL('../../dist/chunks/LICENSES.md', import.meta.url), 'utf8')
  expect(licences).toMatch(/^## yargs .*\(MIT\)\n\nMIT License/m)
})
