import { beforeAll, describe, expect, test } from 'vitest'
import { can, DRIVERS } from '../support/drivers.js'
import { canMount, hasTools, isRoot } from '../support/requirements.js'
import { sharedSandbox } from '../support/sandbox.js'
import { POSIX_CHECKS } from './posix-checks.js'

const isReady = canMount() && isRoot() && hasTools('python3', 'setpriv', 'setfacl', 'setcap')

const SETUPS = ['a local disk', ...DRIVERS, ...(DRIVERS.includes('kernel') ? ['kernel --writeback'] : [])]

describe.runIf(isReady).each(SETUPS)('on %s', (setup) => {
  const [driver, ...flags] = setup.split(/ (?=--)/)
  const box = sharedSandbox()
  let base = box.dir
  let mount
  beforeAll(async () => {
    if (!DRIVERS.includes(driver)) return
    mount = await box.mount('--driver', driver, '--attribs', 'maximal', '--allow-other', '--root', '/mfs', ...flags)
    base = mount.dir
  })

  const checks = POSIX_CHECKS.filter(({ needs = [] }) => can(driver, ...needs))
  test.each(checks.map((check, index) => [check.name, check, index]))('%s', async (_, { script, prints }, index) => {
    expect(await box.sh(`umask 022; mkdir ${base}/${index}; cd ${base}/${index}\n${script}`)).toBe(prints)
    expect(mount?.warnings() ?? []).toEqual([])
  })
})
