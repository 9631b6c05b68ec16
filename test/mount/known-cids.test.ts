import { closeSync, openSync, renameSync, unlinkSync, writeFileSync, writeSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { WORKLOAD_DRIVERS } from '../support/drivers.js'
import { cidOf } from '../support/listing.js'
import { canMount, hasTools, hasVectors, isRoot } from '../support/requirements.js'
import { sandbox } from '../support/sandbox.js'
import { configFor, keystream, makeTree, readVectors } from '../support/vector-trees.js'

const MiB = 1024 * 1024
const CIDS = readVectors('cids.json')
const ATTRIBS = readVectors('attribs.json')
const named = (name) => CIDS.find((vector) => vector.name === name)

describe.runIf(canMount() && hasVectors() && hasTools('getfattr'))('writes through the mount', () => {
  test.each([...new Set(CIDS.map(configFor))])('give the CIDs of cids.json under %s', async (config) => {
    const box = sandbox()
    writeFileSync(box.path('config'), config)
    const { mfs } = await box.mount('--attribs', 'minimal', '--config', 'config')
    for (const { name, input, cid } of CIDS.filter((vector) => configFor(vector) === config)) {
      makeTree(join(mfs, name), input)
      expect(await box.sh(cidOf(`mnt/mfs/${name}`)), name).toBe(cid)
    }
  })

  describe.each(WORKLOAD_DRIVERS)('on %s', (driver) => {
    test.runIf(isRoot()).each(['minimal', 'common', 'maximal'])('give the %s CIDs of attribs.json', async (schema) => {
      const box = sandbox()
      const { mfs } = await box.mount('--attribs', schema, '--driver', driver)
      for (const { name, input, cid } of ATTRIBS.filter((vector) => vector.schema === schema)) {
        makeTree(join(mfs, name), input)
        expect(await box.sh(cidOf(`mnt/mfs/${name}`)), name).toBe(cid)
      }
    })

    test('give the CID of a fresh import, whatever their order and history', async () => {
      const box = sandbox()
      const { mfs } = await box.mount('--attribs', 'minimal', '--profile', 'unixfs-v0-2015', '--driver', driver)
      const { input, cid } = named('v0-at-max-links')
      const bytes = keystream(input.chacha20.seed)(input.chacha20.size)
      const fd = openSync(join(mfs, 'scattered'), 'w')
      writeSync(fd, Buffer.alloc(3 * MiB, 1), 0, 3 * MiB, bytes.length - MiB)
      const step = 100_003
      const count = Math.ceil(bytes.length / step)
      // 211 and the count have no common factor, so this visits every piece once.
      for (let turn = 0; turn < count; turn++) {
        const at = ((turn * 211) % count) * step
        writeSync(fd, bytes.subarray(at, at + step), { position: at })
        if (turn === 200) await box.sh('sync mnt/mfs')
      }
      closeSync(fd)
      expect(await box.sh(`truncate -s ${bytes.length} mnt/mfs/scattered; ${cidOf('mnt/mfs/scattered')}`)).toBe(cid)

      const same = 'for i in $(seq 200); do echo "Hello Worlds!" >mnt/mfs/f; done'
      expect(await box.sh(`${same}; ${cidOf('mnt/mfs/f')}`)).toBe(named('hello-worlds-v0').cid)
    })
  })

  test('leave a directory that grew into shards and shrank again flat', async () => {
    const box = sandbox()
    const flags = ['--attribs', 'minimal', '--profile', 'unixfs-v0-2015']
    const mount = await box.mount(...flags)
    const { input, cid } = named('5960-files-minus-first-5-unsharded-v0')
    makeTree(join(mount.mfs, 'd'), { ...input, numbered: { ...input.numbered, from: 1 } })
    await mount.remount()
    for (const i of [1, 2, 3, 4]) unlinkSync(join(mount.mfs, `d/file00000${i}`))
    renameSync(join(mount.mfs, 'd/file000005'), join(mount.mfs, 'moved'))
    expect(await box.sh(cidOf('mnt/mfs/d'))).toBe(cid)
  })
})
