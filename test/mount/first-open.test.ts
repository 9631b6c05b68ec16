// The kernel driver hands a small file to the kernel's cache as it is first opened.
import { describe, expect, test } from 'vitest'
import { DRIVERS } from '../support/drivers.js'
import { canMount, hasTools } from '../support/requirements.js'
import { sandbox } from '../support/sandbox.js'

async function mountedWith(script) {
  const box = sandbox()
  await box.sh(`mkdir t; cd t; ${script}; cd ..; cidfs add t --to /mfs/t`)
  return { box, mount: await box.mount() }
}

describe.runIf(canMount() && hasTools('python3') && DRIVERS.includes('kernel'))('the first open of a file', () => {
  test('lets it be read with no further request', async () => {
    const { box, mount } = await mountedWith('head -c 70001 /dev/urandom >f')
    await box.sh(`exec 3<mnt/mfs/t/f; trap 'kill -CONT ${mount.pid}' EXIT; kill -STOP ${mount.pid}
      timeout 20 cat <&3 >got; cmp got t/f`)
  })

  test('shows the changes made before it and after it', async () => {
    const { box } = await mountedWith('for name in cut grown edited; do printf abcdef >$name; done')
    const script = `import os
os.truncate('cut', 2); os.truncate('grown', 8); os.fsync(os.open('.', 0))
reader = os.open('edited', os.O_RDONLY); os.pwrite(os.open('edited', os.O_WRONLY), b'XYZ', 5)
print(open('cut', 'rb').read(), open('grown', 'rb').read(), os.read(reader, 99))`
    expect(await box.sh('cd mnt/mfs/t; python3 -', { input: script })).toBe("b'ab' b'abcdef\\x00\\x00' b'abcdeXYZ'")
  })

  test('gives each of many programs that race for it the same bytes', async () => {
    const { box } = await mountedWith('for i in $(seq 300); do seq $i 3000 >$i; done')
    const sums = await box.sh('for i in 1 2 3 4 5 6; do (cd mnt/mfs/t; timeout 60 cat * | cksum) & done; wait')
    expect(sums.split('\n')).toEqual(Array(6).fill(await box.sh('cd t; cat * | cksum')))
  })
})
