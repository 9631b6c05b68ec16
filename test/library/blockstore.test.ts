import { exporter } from 'ipfs-unixfs-exporter'
import { importer } from 'ipfs-unixfs-importer'
import { CID } from 'multiformats/cid'
import { sha256 } from 'multiformats/hashes/sha2'
import { expect, onTestFinished, test } from 'vitest'
import { openRepo } from '../../src/index.js'
import { formatCid } from '../../src/ipld/cid.js'
import { Blocks, mockServer } from '../remote/mocks.js'
import { sandbox } from '../support/sandbox.js'
import { keystream } from '../support/vector-trees.js'

async function opened(box = sandbox(), options = { offline: true }) {
  const repo = await openRepo({ repo: box.repo, ...options })
  onTestFinished(() => repo.close())
  return { box, repo, blockstore: repo.blockstore }
}

async function all(items) {
  const found = []
  for await (const item of items) found.push(item)
  return found
}

const cidFor = async (bytes) => CID.createV1(0x55, await sha256.digest(Buffer.from(bytes)))
const joined = async (pieces) => Buffer.concat(await all(pieces))
const big = keystream('big')(2_500_000)

test('what ipfs-unixfs-importer puts is a tree that cidfs reads', async () => {
  const { box, repo, blockstore } = await opened()
  const files = [
    { path: 'site/big', content: big, mode: 0o640 },
    { path: 'site/d/é', content: Buffer.from('text') },
  ]
  const { cid } = (await all(importer(files, blockstore))).at(-1)
  await repo.copy(`/ipfs/${cid}`, '/mfs/site')
  await repo.close()
  await box.sh('cidfs gc; cidfs get /mfs/site copy')
  expect((await box.run('cat', ['copy/big'])).bytes.equals(big)).toBe(true)
  expect(await box.sh('cat copy/d/é; ls -l copy/big | cut -c1-10')).toBe('text-rw-r-----')
})

test('ipfs-unixfs-exporter reads what cidfs wrote', async () => {
  const { repo, blockstore } = await opened()
  await repo.write('/mfs/d/big', big)
  const entry = await exporter(`${await repo.resolve('/mfs')}/d/big`, blockstore)
  expect((await joined(entry.content())).equals(big)).toBe(true)
})

test('a block outlives collection until the repo is closed', async () => {
  const { box, repo, blockstore } = await opened()
  const cid = await cidFor('loose')
  expect(await blockstore.put(cid, [Buffer.from('lo'), Buffer.from('ose')])).toBe(cid)
  // An edit makes all that was put durable, which shows it to the collector.
  await repo.write('/mfs/other', 'other')
  await box.cidfs('gc')
  expect(await box.sh(`cidfs get /ipfs/${cid} copy >/dev/null; cat copy`)).toBe('loose')
  await repo.close()
  await expect(blockstore.has(cid)).rejects.toMatchObject({ code: 'EBADF' })
  await expect(blockstore.put(cid, Buffer.from('loose'))).rejects.toMatchObject({ code: 'EBADF' })
  await box.cidfs('gc')
  expect(await (await opened(box)).blockstore.has(cid)).toBe(false)
})

test('closing saves what was put', async () => {
  const { box, repo, blockstore } = await opened()
  const cid = await blockstore.put(await cidFor('saved'), Buffer.from('saved'))
  await repo.close()
  expect(String(await joined((await opened(box)).blockstore.get(cid)))).toBe('saved')
})

test('the buffers that go in and come out stay the caller’s', async () => {
  const { blockstore } = await opened()
  const [cid, bytes] = [await cidFor('mine'), Buffer.from('mine')]
  await blockstore.put(cid, bytes)
  bytes.fill(0)
  for await (const piece of blockstore.get(cid)) piece.fill(0)
  expect(String(await joined(blockstore.get(cid)))).toBe('mine')
})

test('false bytes, endless bytes, text for a CID and an aborted call are refused', async () => {
  const { blockstore } = await opened()
  const cid = await cidFor('true')
  function* endless() {
    for (;;) yield Buffer.alloc(65536)
  }
  await expect(blockstore.put(cid, Buffer.from('false'))).rejects.toThrow(`block ${cid} does not match its hash`)
  await expect(blockstore.put(cid, endless())).rejects.toMatchObject({ code: 'EFBIG' })
  await expect(blockstore.put(cid, 'true')).rejects.toMatchObject({ code: 'EINVAL' })
  await expect(blockstore.has(String(cid))).rejects.toMatchObject({ code: 'EINVAL' })
  const signal = AbortSignal.abort()
  await expect(blockstore.put(cid, Buffer.from('true'), { signal })).rejects.toBe(signal.reason)
  expect(await blockstore.has(cid)).toBe(false)
  await expect(all(blockstore.get(cid))).rejects.toMatchObject({ code: 'EIO' })
})

test('get fetches, and has does not', async () => {
  const blocks = new Blocks()
  const cid = CID.parse(formatCid(blocks.raw('far')))
  const gateway = await mockServer(blocks.serve)
  const { blockstore } = await opened(sandbox(), { gateway: [gateway.url] })
  expect([await blockstore.has(cid), gateway.requests.length]).toEqual([false, 0])
  expect(String(await joined(blockstore.get(cid)))).toBe('far')
})
