import { beforeAll, describe, expect, test, vi } from 'vitest'
import { WORKLOAD_DRIVERS } from '../support/drivers.js'
import { cidOf, listing } from '../support/listing.js'
import { canMount, hasTools, isRoot } from '../support/requirements.js'
import { sandbox, sharedSandbox } from '../support/sandbox.js'

const ODDITIES = `mkdir odd; cd odd
  echo x >setuid; chown 0:42 setuid; chmod 4755 setuid; echo y >foreign; chown 4000000000:65534 foreign; chmod 640 foreign
  mknod null c 1 3; mknod -m 660 disk b 8 17; mkfifo pipe; mkdir -m 1777 tmp; ln -s nowhere link; chown -h 7:8 link
  touch -h -d @1234567890.5 * .; cd ..`
// diff cannot compare FIFOs, and takes two device nodes for different when their ctimes are.
const SPECIAL = '-x null -x disk -x pipe'

describe.runIf(canMount() && isRoot() && hasTools('getfattr', 'setcap'))('real trees', () => {
  const source = sharedSandbox()
  // The whole of /usr/include is as slow as a machine's packages make it; CIDFS_TEST_WHOLE asks for it.
  const include = process.env.CIDFS_TEST_WHOLE ? '/usr/include' : '/usr/include/linux'
  vi.setConfig({ testTimeout: 280_000 })
  beforeAll(() =>
    source.sh(`mkdir tree; cd tree; cp -a /etc ${include} .; ${ODDITIES}; tar -c --format=posix -f ../tar .`),
  )

  test.each(WORKLOAD_DRIVERS)('go in by cp -a and tar x, and are whole after a remount, on %s', async (driver) => {
    const box = sandbox()
    const tree = source.path('tree')
    const mount = await box.mount('--attribs', 'maximal', '--driver', driver)
    await box.sh(`cp -a ${tree} mnt/mfs/cp; mkdir mnt/mfs/tar; tar -xf ${source.path('tar')} -C mnt/mfs/tar`)
    const again = await mount.remount()

    const expected = await box.sh(listing(tree))
    for (const copy of ['mnt/mfs/cp', 'mnt/mfs/tar', `mnt/ipfs/${await box.sh(cidOf('mnt/mfs/cp'))}`]) {
      await box.sh(`diff -r --no-dereference ${SPECIAL} ${tree} ${copy}`)
      expect(await box.sh(listing(copy))).toBe(expected)
    }
    expect([...mount.warnings(), ...again.warnings()]).toEqual([])
  })
})
