import { existsSync } from 'node:fs'
import { expect, test } from 'vitest'
import { canMount } from '../support/requirements.js'
import { sandbox } from '../support/sandbox.js'

const TREE = '/usr/include/linux'

test.runIf(canMount() && existsSync(TREE))(
  'one command undoes rm -rf of a real tree, with no snapshot taken',
  async () => {
    const box = sandbox()
    await box.mount()
    // Reading this attribute commits nothing.
    const cid = await box.sh(`cp -a ${TREE} mnt/mfs/tree; sleep 10; getfattr --only-values -n ipfs.cid mnt/mfs/tree`)
    await box.sh('rm -rf mnt/mfs/tree')
    expect(await box.cidfs('restore', '/mfs/tree', '--undo')).toBe(cid)
    await box.sh(`diff -r ${TREE} mnt/mfs/tree`)
  },
)
