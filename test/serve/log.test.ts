import { readFileSync, statSync } from 'node:fs'
import { expect, test } from 'vitest'
import { MAX_LOG_BYTES } from '../../src/serve/log.js'
import { sandbox } from '../support/sandbox.js'

const MODULE = new URL('../../dist/serve/log.js', import.meta.url)

function logging(box, path, script) {
  const program = `const log = (await import('${MODULE}')).logToFile('${path}', false); ${script}`
  return box.run(process.execPath, ['--input-type=module', '-e', program])
}

test('a log keeps its newest lines within a bounded size, each with its time and on one line', async () => {
  const box = sandbox()
  await logging(box, 'log', `for (let n = 0; n < 1500; n++) log.warn('x'.repeat(10_000)); log.warn('last\\nline')`)
  for (const name of ['log', 'log.old']) expect(statSync(box.path(name)).size).toBeLessThan(MAX_LOG_BYTES + 10_100)
  expect(readFileSync(box.path('log'), 'utf8').slice(-37)).toMatch(/^\d{4}-[\dT:.-]+Z last%0Aline\n$/)
})

test('a log that cannot be opened fails nothing', async () => {
  expect(await logging(sandbox(), 'no/such/log', `log.warn('lost')`)).toMatchObject({ code: 0, stderr: '' })
})
