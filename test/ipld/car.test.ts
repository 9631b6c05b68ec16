import { createHash } from 'node:crypto'
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { CarBufferReader } from '@ipld/car/buffer-reader'
import fc from 'fast-check'
import { exporter, recursive } from 'ipfs-unixfs-exporter'
import { beforeAll, describe, expect, it } from 'vitest'
import { readCar } from '../../src/ipld/car-reader.js'
import { formatCid, fromCID } from '../../src/ipld/cid.js'
import { addLocal } from '../../src/operations/add.js'
import { exportCar, importCars } from '../../src/operations/car.js'
import { collect, failureOf, sharedSession } from '../archive/support.js'
import { MemoryStore } from '../support/memory.js'
import { hasVectors, VECTORS } from '../support/requirements.js'
import { keystream, readVectors } from '../support/vector-trees.js'

const shared = sharedSession()
const { box } = shared
const carOf = (path) => collect((write) => exportCar(shared.session, path, write))
const read = (...chunks) => readCar(new MemoryStore(), chunks)

/** A CARv2 around a CARv1, with padding before it and something in the place of an index after it. */
function asVersion2(car) {
  const head = Buffer.concat([Buffer.from('0aa16776657273696f6e02', 'hex')], 64)
  head.writeBigUInt64LE(64n, 27)
  head.writeBigUInt64LE(BigInt(car.length), 35)
  head.writeBigUInt64LE(BigInt(64 + car.length), 43)
  return Buffer.concat([head, car, Buffer.from('an index')])
}

let root
let car
beforeAll(async () => {
  await box.sh('mkdir -p small/d; echo one >small/a; echo one >small/d/same; echo two >small/d/b')
  root = await addLocal(shared.session, box.path('small'), { attribs: 'minimal' })
  car = await carOf(formatCid(root))
})

describe('export', () => {
  it('gives ipfs-unixfs-exporter the same content, modes and times', async () => {
    const files = { empty: Buffer.alloc(0), 'd/big': keystream('big')(2_500_000), 'd/é': Buffer.from('text') }
    mkdirSync(box.path('site/d'), { recursive: true })
    for (const [path, bytes] of Object.entries(files)) writeFileSync(box.path('site', path), bytes)
    await box.sh('chmod 640 site/d/big; touch -d @1234.5 site/d/big')
    const cid = formatCid(await addLocal(shared.session, box.path('site')))
    expect(await box.cidfs('car', 'export', cid, '-o', 'site.car')).toBe(cid)

    const reader = CarBufferReader.fromBytes(readFileSync(box.path('site.car')))
    const store = {
      async *get(block) {
        yield reader.get(block).bytes
      },
    }
    const found = {}
    for await (const { cid: child, path } of recursive(reader.getRoots()[0], store)) {
      const entry = await exporter(child, store)
      if (entry.type === 'directory') continue
      const parts = []
      for await (const part of entry.content()) parts.push(part)
      found[path.slice(cid.length + 1)] = { bytes: Buffer.concat(parts), unixfs: entry.unixfs }
    }
    expect(Object.keys(found).sort()).toEqual(Object.keys(files).sort())
    for (const [path, bytes] of Object.entries(files)) expect(found[path].bytes.equals(bytes)).toBe(true)
    expect(found['d/big'].unixfs).toMatchObject({ mode: 0o640, mtime: { secs: 1234n, nsecs: 500_000_000 } })
  })

  it('writes each block once, parents first', () => {
    const blocks = CarBufferReader.fromBytes(car).blocks()
    expect(blocks.map(({ cid, bytes }) => (cid.code === 0x55 ? Buffer.from(bytes).toString() : 'dir'))).toEqual([
      'dir',
      'one\n',
      'dir',
      'two\n',
    ])
  })
})

describe.runIf(hasVectors())('the public CARs', () => {
  it.each(Object.entries(readVectors('cars/expected.json', {})))('%s goes in and out', async (name, expected) => {
    const { roots } = await importCars(shared.session, [join(VECTORS, 'cars', name)])
    expect(roots.map(formatCid)).toEqual([expected.root])
    expect(shared.pins()).toContain(expected.root)
    expect(shared.warnings).toEqual(expected.complete ? [] : [expect.stringContaining('is not whole')])
    if (!expected.complete) return expect(await failureOf(carOf(expected.root))).toMatch(/block Qm/)
    const exported = CarBufferReader.fromBytes(await carOf(expected.root))
    const cids = exported.cids().map(fromCID).map(formatCid)
    expect(cids).toEqual(expect.arrayContaining([...new Set(expected.entries.map(({ cid }) => cid))]))
  })

  it('keeps the old output file when a block is missing', async () => {
    const { roots } = await importCars(shared.session, [join(VECTORS, 'cars/cidv0-file-missing-middle-block.car')])
    await box.sh('mkdir out; echo old >out/x.car')
    const { code, stdout, stderr } = await box.try(['car', 'export', formatCid(roots[0]), '-o', 'out/x.car'])
    expect({ code, stdout, stderr }).toEqual({ code: 1, stdout: '', stderr: expect.stringMatching(/^cidfs: .*\n$/) })
    expect(readdirSync(box.path('out'))).toEqual(['x.car'])
    expect(readFileSync(box.path('out/x.car'), 'utf8')).toBe('old\n')
  })
})

describe('import', () => {
  it('reads version 2, zero padding, and a byte at a time', async () => {
    const expected = { roots: [root], blocks: 4, bytes: expect.any(Number) }
    expect(await read(asVersion2(car))).toEqual(expected)
    expect(await read(car, Buffer.alloc(100))).toEqual(expected)
    expect(await read(...Array.from(asVersion2(car), (byte) => Buffer.of(byte)))).toEqual(expected)
  })

  it('takes a tree that is spread over a file and stdin', async () => {
    const headerEnd = car[0] + 1
    const lastBlock = car.length - (1 + 36 + 'two\n'.length)
    writeFileSync(box.path('part.car'), car.subarray(0, lastBlock))
    const input = Buffer.concat([car.subarray(0, headerEnd), car.subarray(lastBlock)])
    const result = await box.try(['car', 'import', 'part.car', '-', '--repo', 'other', '--to', '/mfs/t'], { input })
    expect(result).toMatchObject({ code: 0, stdout: `${formatCid(root)}\n`, stderr: '' })
    expect((await box.try(['car', 'export', '/mfs/t', '--repo', 'other'])).bytes).toEqual(car)
  })

  it.each([
    ['nothing', () => Buffer.alloc(0), 'it is empty'],
    ['text', () => Buffer.from('<html>Not found</html>'), 'it is not a CAR file'],
    ['a newer version', () => Buffer.from('0aa16776657273696f6e03', 'hex'), 'CAR version 3 is not supported'],
    ['a cut-off block', () => car.subarray(0, -1), /the CAR is cut off after \d+ bytes/],
    ['a CARv2 cut off between blocks', () => asVersion2(car).subarray(0, 64 + car[0] + 1), 'is cut off'],
    ['a wrong hash', () => Buffer.concat([car.subarray(0, -1), Buffer.from('!')]), /block baf\w+ does not match/],
    ['a huge length', () => Buffer.concat([car, Buffer.from('ffffffff7f', 'hex')]), 'over the limit of 2 MiB'],
  ])('refuses %s in one line that names the file, and pins nothing', async (_, make, message) => {
    await shared.session.repo.pins.remove(root)
    const path = shared.fresh()
    writeFileSync(path, make())
    const failure = await failureOf(importCars(shared.session, [[car], path]))
    expect(failure).toMatch(message)
    expect(failure).toContain(path)
    expect(shared.pins()).not.toContain(formatCid(root))
  })

  it('stores no false block, and fails only in its own words, however the input is mutated', async () => {
    const edit = fc.record({ at: fc.nat(), drop: fc.nat(3), insert: fc.uint8Array({ maxLength: 3 }) })
    const outcomes = { read: 0, refused: 0 }
    const property = fc.asyncProperty(fc.boolean(), fc.array(edit, { maxLength: 3 }), async (isVersion2, edits) => {
      let bytes = isVersion2 ? asVersion2(car) : car
      for (const { at, drop, insert } of edits) {
        const start = at % bytes.length
        bytes = Buffer.concat([bytes.subarray(0, start), insert, bytes.subarray(start + drop)])
      }
      const store = new MemoryStore()
      const reading = readCar(store, [bytes])
      await reading.then(
        () => outcomes.read++,
        () => failureOf(reading).then(() => outcomes.refused++),
      )
      for (const [multihash, block] of store.blocks) {
        expect(multihash.slice(2)).toBe(createHash('sha256').update(block).digest('latin1'))
        expect(shared.session.repo.blocks.localSize(`\x01\x55${multihash}`)).toBeDefined()
      }
    })
    await fc.assert(property, { seed: 1, numRuns: 1500 })
    expect(Math.min(outcomes.read, outcomes.refused)).toBeGreaterThan(100)
  })
})
