import { createHash, randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { describe, expect, test, vi } from 'vitest'
import { formatCid } from '../../src/ipld/cid.js'
import { answer, Blocks, mockServer } from '../remote/mocks.js'
import { V1 } from '../support/memory.js'
import { canMount } from '../support/requirements.js'
import { sandbox } from '../support/sandbox.js'
import { FarTrees, roundTripGateway } from './network-mocks.js'

const isFor = (cid, { url }) => url.pathname.endsWith(formatCid(cid))

describe.runIf(canMount())('a mount with a gateway', () => {
  const blocks = new Blocks()
  const [good, bad] = [blocks.raw('good'), blocks.raw('true bytes')]
  // A file of one chunk, whose size is known without it.
  const file = blocks.node({ '': bad }, '\x08\x02\x18\x0a\x20\x0a')
  const directory = formatCid(blocks.node({ good, bad, file }))

  /** Serves every block but `bad`, of which `fault` takes care. */
  async function mountWith(timeout, fault) {
    const faulty = { fault }
    const gateway = await mockServer((request, reply) => {
      if (request.url.searchParams.get('format') === 'car') return reply.writeHead(406).end()
      return (isFor(bad, request) ? faulty.fault : blocks.serve)(request, reply)
    })
    const box = sandbox()
    return { box, gateway, faulty, mount: await box.mount('--gateway', gateway.url, '--timeout', timeout) }
  }

  /** The first request also loads the HTTP client, which on a busy machine takes longer than these timeouts. */
  const warmUp = (box) => vi.waitFor(() => box.sh(`cat mnt/ipfs/${formatCid(good)}`), 30_000)

  test('never gives wrong bytes or ENOENT for a block that it cannot get, and lists the directory still', async () => {
    const { box, gateway, faulty, mount } = await mountWith('500ms', answer(404))
    await box.sh('echo x > mnt/mfs/f; sync mnt/mfs/f; ls -lR mnt; ! stat mnt/ipfs/.git mnt/ipns/.git mnt/ipns/HEAD')
    expect(gateway.requests).toEqual([])
    await warmUp(box)
    expect(await box.sh(`ls mnt/ipfs/${directory}; cat mnt/ipfs/${directory}/good`)).toBe('bad\nfile\ngood\ngood')

    const cut = (_, reply) => reply.writeHead(200, { 'content-length': 10 }).write('true', () => reply.destroy())
    for (const fault of [answer(404), answer(200, 'fake bytes'), cut, answer(429), () => {}]) {
      faulty.fault = fault
      for (const name of ['bad', 'file']) {
        const { stdout, stderr } = await box.run('cat', [`mnt/ipfs/${directory}/${name}`])
        expect([stdout, stderr]).toEqual(['', expect.stringMatching(/Input\/output error|timed out/)])
      }
    }
    expect(mount.warnings()).toContainEqual(expect.stringMatching(`${formatCid(bad)}.*--kubo.*--gateway`))
    faulty.fault = blocks.serve
    await vi.waitFor(async () => expect(await box.sh(`cat mnt/ipfs/${directory}/file`)).toBe('true bytes'), 10_000)
  })

  test("asks once for a read that times out, so the kernel's second try does not double the wait", async () => {
    const { box, gateway } = await mountWith('300ms', () => {})
    await warmUp(box)
    expect((await box.run('cat', [`mnt/ipfs/${formatCid(file)}`])).stderr).toMatch(/Input\/output error|timed out/)
    expect(gateway.requests.filter((request) => isFor(bad, request)).length).toBe(1)
  })

  test('lets Ctrl-C end a stalled lookup or read, serves other paths meanwhile, and unmounts', async () => {
    const { box, gateway, mount } = await mountWith('1h', () => {})
    const paths = [formatCid(bad), formatCid(file), `${directory}/bad`]
    const readers = paths.map((path) => box.spawn('cat', [`mnt/ipfs/${path}`]))
    await vi.waitFor(() => expect(gateway.requests.length).toBe(3), 10_000)
    expect(await box.sh(`cat mnt/ipfs/${directory}/good > mnt/mfs/f; sync mnt/mfs/f; cat mnt/mfs/f`)).toBe('good')
    for (const reader of readers) {
      expect(reader.exitCode).toBeNull()
      reader.kill('SIGINT')
      expect((await once(reader, 'exit'))[1]).toBe('SIGINT')
    }
    expect(gateway.requests.filter((request) => isFor(bad, request)).length).toBe(1)
    await mount.unmount()
  })

  test('takes few round trips to list 1,000 entries, or to read a large file', async () => {
    const far = new FarTrees()
    const files = (tag) => Object.fromEntries(Array.from({ length: 1000 }, (_, n) => [`file-${n}`, `${tag} ${n}`]))
    const SHARDED = { ...V1, shardThreshold: 1000 }
    let hasCars = true
    const gateway = await roundTripGateway((request, reply) =>
      hasCars || request.url.searchParams.get('format') === 'raw'
        ? far.blocks.serve(request, reply)
        : reply.writeHead(406).end(),
    )
    const box = sandbox()
    await box.mount('--gateway', gateway.url)
    const roundsOf = async (script, output) => {
      gateway.counts.rounds = 0
      expect(await box.sh(script)).toBe(output)
      return gateway.counts.rounds
    }
    const list = async (tag, profile?) =>
      roundsOf(`ls -ln mnt/ipfs/${await far.directory(files(tag), profile)} | grep -c '^-rw-r----- 1 1000'`, '1000')

    expect([await list('flat'), await list('sharded', SHARDED)]).toEqual([2, 2])
    hasCars = false
    expect(await list('block by block', SHARDED)).toBeLessThanOrEqual(30)
    expect(gateway.counts.widest).toBeLessThan(256)

    const big = randomBytes(32 << 20)
    const read = `sha1sum < mnt/ipfs/${await far.directory({ big })}/big`
    expect(await roundsOf(read, `${createHash('sha1').update(big).digest('hex')}  -`)).toBeLessThanOrEqual(16)
  })
})

test('pin add fetches a whole tree, which then outlives gc and reads offline', async () => {
  const far = new FarTrees()
  const cid = await far.directory({ a: 'one', b: 'two'.repeat(1000) }, { ...V1, chunkSize: 100 })
  const gateway = await mockServer(far.blocks.serve)
  const box = sandbox()
  expect(await box.cidfs('pin', 'add', cid, '--gateway', gateway.url)).toBe(cid)
  expect(await box.sh(`cidfs gc >/dev/null; cidfs get ${cid} out >/dev/null; cat out/a out/b`)).toBe(
    `one${'two'.repeat(1000)}`,
  )
})
