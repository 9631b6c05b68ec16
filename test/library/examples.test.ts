import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { expect, test } from 'vitest'
import { canMount } from '../support/requirements.js'
import { sandbox } from '../support/sandbox.js'

const PACKAGE = fileURLToPath(new URL('../..', import.meta.url))
const PAGE = readFileSync(`${PACKAGE}/docs/library.md`, 'utf8')

for (const section of PAGE.split(/^## /m).slice(1)) {
  const [title] = section.split('\n')
  const [, code] = /```js\n(.*?)```/s.exec(section)
  test.runIf(title !== 'Mount' || canMount())(`the example under "${title}" prints what it says`, async () => {
    const box = sandbox()
    mkdirSync(box.path('node_modules'))
    symlinkSync(PACKAGE, box.path('node_modules/cidfs'))
    for (const name of ['ipfs-unixfs-importer', 'ipfs-unixfs-exporter']) {
      symlinkSync(`${PACKAGE}/node_modules/${name}`, box.path('node_modules', name))
    }
    writeFileSync(box.path('example.mjs'), code)
    const stdout = Array.from(code.matchAll(/^\/\/ → (.*\n)/gm), ([, line]) => line).join('')
    expect(await box.run(process.execPath, ['example.mjs'])).toMatchObject({ code: 0, stdout, stderr: '' })
  })
}
