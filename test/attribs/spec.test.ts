// The fixtures of docs/attributes-spec.md, from cidfs and from an encoder that follows only that page.
import { createHash } from 'node:crypto'
import fs from 'node:fs'
import * as dagPb from '@ipld/dag-pb'
import { CID } from 'multiformats/cid'
import { create as digestOf } from 'multiformats/hashes/digest'
import { expect, test } from 'vitest'
import { formatCid } from '../../src/ipld/cid.js'
import { create, link } from '../../src/mfs/entries.js'
import { writeContent } from '../../src/unixfs/file-writer.js'
import { TableWriter } from '../../src/unixfs/hard-link-writer.js'
import { memoryDag, openTree, V1 } from '../support/memory.js'

const PAGE = fs.readFileSync(new URL('../../docs/attributes-spec.md', import.meta.url), 'utf8')
const ROWS = Array.from(PAGE.matchAll(/^\| \d\. .* \| `(\w+)` \| `(\w+)` \|$/gm), ([, data, cid]) => ({ data, cid }))
const TABLE_CID = /The table's file has the CID `(\w+)`/.exec(PAGE)?.[1]

const padded = (count) => Array.from({ length: count }, (_, number) => `${number}`.padStart(200, '0'))
const RECORDS = [...padded(3000).map((name) => [`a/${name}`, `b/${name}`]), padded(200).map((name) => `c/${name}`)]

test('cidfs gives the CIDs of the fixtures', async () => {
  const [tree, minimal] = [await openTree({ keepTimes: true }), await openTree({ schema: 'minimal' })]
  const usual = { type: 'file', mode: 0o640, mtime: { secs: 1e9, nsecs: 0 }, uid: 1000, gid: 100 }
  const contentIn = ({ dag }) => writeContent(dag, V1, [Buffer.from('spec\n')])
  const xattrs = new Map(Object.entries({ 'user.b': '', 'user.a': '1' }))
  const directory = await create(tree.root, 'd', { ...usual, type: 'directory' })
  const nodes = [
    await create(directory, 'a', { ...usual, content: await contentIn(tree) }),
    await create(minimal.root, 'x', { ...usual, mode: 0o700, content: await contentIn(minimal) }),
    await create(tree.root, 'e', { ...usual, uid: 0, gid: 0, mtime: { secs: -1, nsecs: 5 }, xattrs }),
    await create(tree.root, 'c', { ...usual, type: 'char', major: 1, minor: 3 }),
    await create(tree.root, 's', { ...usual, type: 'symlink', target: 'a' }),
    directory,
  ]
  await link(directory, 'b', nodes[0])
  const cids = await Promise.all(nodes.map(async (node) => formatCid((await node.currentRef()).cid)))
  expect(cids).toEqual(ROWS.map(({ cid }) => cid))

  const table = new TableWriter()
  for (const record of RECORDS) table.add(record)
  expect(formatCid((await table.store(memoryDag(), V1)).cid)).toBe(TABLE_CID)
})

function varint(value) {
  const rest = BigInt.asUintN(64, BigInt(value))
  return rest < 128n ? [Number(rest)] : [Number(rest % 128n) + 128, ...varint(rest / 128n)]
}
const join = (parts) => Buffer.concat(parts.map((part) => Buffer.from(part)))
const number = (field, value) => join([varint(field * 8), varint(value)])
const bytes = (field, ...parts) => join([varint(field * 8 + 2), varint(join(parts).length), ...parts])
const sha256 = (input) => createHash('sha256').update(input).digest()
const cidOf = (codec, block) => CID.createV1(codec, digestOf(0x12, sha256(block)))
const leaf = (block) => ({ Hash: cidOf(0x55, block), Tsize: block.length, size: block.length })

function node(fields, links = []) {
  const Data = join(fields)
  const block = dagPb.encode({ Data, Links: links.map(({ Hash, Tsize, Name = '' }) => ({ Hash, Name, Tsize })) })
  return { Data, Hash: cidOf(0x70, block), Tsize: links.reduce((sum, { Tsize }) => sum + Tsize, block.length) }
}

function file(children, ...attributes) {
  const size = children.reduce((sum, child) => sum + child.size, 0)
  const sizes = children.map((child) => number(4, child.size))
  return { ...node([number(1, 2), number(3, size), ...sizes, ...attributes], children), size }
}

const record = (paths) => bytes(7, ...paths.map((path) => bytes(1, path)))

test('the page alone gives its small fixtures', () => {
  const [mode, mtime] = [number(7, 0o640), bytes(8, number(1, 1e9))]
  const posix = (...more) => bytes(1000, number(1, 1000), number(2, 100), ...more)
  const content = [leaf(Buffer.from('spec\n'))]
  const first = file(content, mode, mtime, posix())
  const xattrs = [bytes(6, bytes(1, 'user.a'), bytes(2, '1')), bytes(6, bytes(1, 'user.b'))]
  const entries = ['a', 'b'].map((Name) => ({ ...first, Name }))
  const nodes = [
    first,
    file(content, number(7, 0o755)),
    file([], mode, bytes(8, number(1, -1), [0x15, 5, 0, 0, 0]), bytes(1000, ...xattrs)),
    file([], mode, mtime, posix(number(3, 1), number(4, 1), number(5, 3))),
    node([number(1, 4), bytes(2, 'a'), mtime, posix()]),
    node([number(1, 1), mode, mtime, posix(record(['a', 'b']))], entries),
  ]
  expect(nodes.map(({ Data, Hash }) => ({ data: Data.toString('hex'), cid: `${Hash}` }))).toEqual(ROWS)
})

test('the page alone gives its large table', () => {
  const isCut = (path, length) => sha256(path).readUInt16BE() < 8 * length
  const table = join(RECORDS.map(record))
  const cuts = new Set([table.length])
  let end = 0
  for (const paths of RECORDS) {
    const { length } = record(paths)
    end += length
    if (isCut(paths[0], length)) cuts.add(end)
    let at = end
    for (let index = paths.length - 1; length > 8192 && index > 0; index--) {
      at -= bytes(1, paths[index]).length
      if (isCut(paths[index - 1], paths[index - 1].length)) cuts.add(at)
    }
  }
  let level = [...cuts].sort((a, b) => a - b).map((cut, index, all) => leaf(table.subarray(all[index - 1] ?? 0, cut)))
  let height = 0
  for (; level.length > 1; height++) {
    const groups = [[]]
    for (const child of level) {
      const count = groups.at(-1).push(child)
      if (count === 1024 || (count > 1 && child.Hash.bytes.at(-1) % 64 === 0)) groups.push([])
    }
    level = groups.filter((group) => group.length > 0).map((group) => file(group))
  }
  expect([`${level[0].Hash}`, height]).toEqual([TABLE_CID, 2])
})
