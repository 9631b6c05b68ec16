import fc from 'fast-check'
import { expect, test } from 'vitest'
import { encodeHardLinks } from '../../src/unixfs/attrs.js'
import { readWhole } from '../../src/unixfs/file-reader.js'
import { TableWriter } from '../../src/unixfs/hard-link-writer.js'
import { memoryDag, V1 } from '../support/memory.js'

/** Long paths make many leaves of few records, and every tenth record is longer than a leaf. */
const recordOf = (file) => Array.from({ length: file % 10 ? 2 : 12 }, (_, name) => `${name}/${file}`.padEnd(1000, 'x'))

test('a table holds the bytes of its records, in blocks that do not depend on its history', async () => {
  const property = fc.asyncProperty(
    fc.array(fc.array(fc.nat(60), { minLength: 10 }), { minLength: 4 }),
    async (batches) => {
      const dag = memoryDag()
      const table = new TableWriter()
      const keys = new Map([[99, table.add(recordOf(99))]])
      for (const batch of batches) {
        for (const file of batch) {
          const key = keys.get(file)
          if (keys.delete(file)) table.delete(key)
          else keys.set(file, table.add(recordOf(file)))
        }
        await table.store(dag, V1)
      }
      const records = [...keys.keys()].sort().map(recordOf)
      const fresh = new TableWriter()
      for (const record of records) fresh.add(record)
      const content = await table.store(dag, V1)
      expect((await readWhole(dag, content)).toString('latin1')).toBe(encodeHardLinks(records))
      expect([content.cid, content.size]).toEqual([(await fresh.store(memoryDag(), V1)).cid, table.size])
    },
  )
  await fc.assert(property, { seed: 3, numRuns: 25 })
})
