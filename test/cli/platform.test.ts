import { writeFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { faultOfPlatform } from '../../src/cli/platform.js'
import { sandbox } from '../support/sandbox.js'

test.each([
  ['linux', '20.19.0', undefined],
  ['darwin', '22.1.0', undefined],
  ['linux', '20.9.0', 'Node 20.9.0 is too old; install Node 20.19 or later'],
  ['linux', '18.20.4', 'Node 18.20.4 is too old; install Node 20.19 or later'],
  ['win32', '22.12.0', 'Windows is not supported; run cidfs under WSL 2'],
])('%s with Node %s has the fault %s', (platform, version, fault) => {
  expect(faultOfPlatform(platform, version)).toBe(fault)
})

test('doctor says in one line that the native code does not load', async () => {
  const box = sandbox()
  writeFileSync(box.path('old.cjs'), `process.dlopen = () => { throw new Error('GLIBC_2.25 not found') }`)
  const result = await box.try(['doctor'], { env: { ...box.env, NODE_OPTIONS: `--require ${box.path('old.cjs')}` } })
  expect(result).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/^cidfs: .*koffi does not load.*glibc 2\.28.*\n$/),
  })
})
