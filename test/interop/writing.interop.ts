import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { mockPinService } from '../remote/mock-pin-service.js'
import { mockServer } from '../remote/mocks.js'
import { writeConfig } from '../session/network-mocks.js'
import { canMount, isRoot } from '../support/requirements.js'
import { sandbox, sharedSandbox } from '../support/sandbox.js'
import { KuboNode } from './kubo-node.mjs'
import { addLargeDirectory, eventually, makeSample, sharedKubo, survey } from './support.js'

const kubo = sharedKubo()
const sample = addLargeDirectory(makeSample(sharedSandbox().path('sample')))
const cidAt = (box, path) => box.sh(`getfattr --only-values -n ipfs.cid ${path}`)
const push = async (box, path) => JSON.parse(await box.cidfs('push', path, '--json', '--kubo', kubo.dir))
const pins = () => kubo.ipfs('pin', 'ls', '--type=recursive', '--names')

describe.runIf(canMount() && isRoot()).each(['unixfs-v1-2025', 'unixfs-v0-2015'])('under %s', (profile) => {
  test("minimal gives `ipfs add`'s CID, by the flag and by Kubo's own config file", async () => {
    const box = sandbox()
    const other = await KuboNode.create(box.path('kubo'), { profiles: [profile] })
    const cid = await other.ipfs('add', '-rQn', sample)
    await box.mount('--attribs', 'minimal', '--profile', profile)
    await box.sh(`cp -a ${sample} mnt/mfs/tree`)
    expect(await cidAt(box, 'mnt/mfs/tree')).toBe(cid)

    const file = join(other.dir, 'config')
    const before = readFileSync(file)
    expect(await box.cidfs('add', sample, '--attribs', 'minimal', '--config', file)).toBe(cid)
    expect(JSON.parse(await box.cidfs('config', 'check', '--json', '--config', file))).toMatchObject({
      unknown: [],
      errors: [],
    })
    expect(await box.cidfs('config', 'show', '--config', file)).not.toContain(JSON.parse(before).Identity.PrivKey)
    expect(readFileSync(file)).toEqual(before)
  })

  const EXTRAS = {
    minimal: 'chmod +x tiny',
    common: 'chown 12:34 tiny; ln tiny a/twin; setfattr -n user.a -v b tiny many; mkfifo special',
    maximal: 'chown 12:34 many; setcap cap_net_raw+ep a/large; mknod special c 1 3',
  }
  test.each(Object.keys(EXTRAS))('`ipfs get` reads a tree that was written with %s', async (schema) => {
    const box = sandbox()
    await box.mount('--attribs', schema, '--profile', profile)
    await box.sh(`cp -a ${sample} mnt/mfs/tree; cd mnt/mfs/tree; ${EXTRAS[schema]}`)
    const { cid } = await push(box, '/mfs/tree')
    await kubo.ipfs('get', '--offline', '-o', box.path('out'), cid)
    expect(await box.sh('diff -r --no-dereference -x special mnt/mfs/tree out')).toBe('')
    if (schema === 'minimal') return expect(await box.sh('stat -c %a out/tiny')).toBe('755')
    expect(await survey(box, 'out', '%m %T@')).toBe(await survey(box, 'mnt/mfs/tree', '%m %T@'))
    expect(await box.sh('stat -c %F out/special')).toBe('regular empty file')
  })
})

test("push sends only what Kubo lacks, and a pin of the user's keeps its name", async () => {
  const box = sandbox()
  const tree = makeSample(box.path('tree'), 'push')
  const cid = await box.cidfs('add', tree)
  expect((await push(box, cid)).sentBytes).toBeGreaterThan(2_500_000)
  expect(await pins()).toContain(`${cid} recursive cidfs`)
  await kubo.ipfs('pin', 'add', '--name=mine', cid)
  expect(await push(box, cid)).toEqual({ cid, sentBlocks: 0, sentBytes: 0 })
  expect(await pins()).toContain(`${cid} recursive mine`)

  const changed = await box.sh('echo more >> tree/tiny; cidfs add tree')
  // The content, its attribute node and the directory.
  expect((await push(box, changed)).sentBlocks).toBe(3)
  await kubo.ipfs('repo', 'gc')
  await kubo.ipfs('get', '--offline', '-o', box.path('out'), changed)
  expect(await box.sh('diff -r tree out')).toBe('')
})

test.runIf(canMount())(
  'a pinning service is asked only once Kubo has the tree, which keeps just the last',
  async () => {
    const service = await mockPinService()
    const box = sandbox()
    writeConfig(box, service.config({ MFS: { Enable: true, RepinInterval: '200ms' } }))
    await box.mount('--kubo', kubo.dir)
    for (const text of ['one', 'two']) {
      await box.sh(`echo ${text} > mnt/mfs/f; sync mnt/mfs`)
      const cid = await cidAt(box, 'mnt/mfs')
      await eventually(() => expect(service.pins).toMatchObject([{ pin: { cid } }]))
      expect(await kubo.ipfs('cat', '--offline', `${cid}/f`)).toBe(text)
      await eventually(async () => expect((await pins()).match(/\w+(?= recursive cidfs-latest)/g)).toEqual([cid]))
    }
    expect(service.pins[0].pin.origins).toEqual(JSON.parse(await kubo.ipfs('id')).Addresses)

    const remote = (...args) => box.cidfs('pin', 'remote', ...args, '--service', 'mock', '--kubo', kubo.dir)
    const cid = await cidAt(box, 'mnt/mfs/f')
    expect(await remote('add', '/mfs/f', '--name', 'a file')).toBe(`${cid} queued a file`)
    expect((await remote('ls')).split('\n').length).toBe(2)
    expect([await remote('rm', cid), service.pins.length]).toEqual([cid, 1])
  },
)

test("through a proxy that keeps the pins itself and no names, as IPFS Cluster's does, no pin is removed", async () => {
  const pinned = new Set()
  const proxy = await mockServer(async ({ url, headers, body }, reply) => {
    const cid = url.searchParams.get('arg')
    const send = (status, value) => reply.writeHead(status).end(JSON.stringify(value))
    if (url.pathname.endsWith('/pin/ls')) {
      if (pinned.has(cid)) return send(200, { Keys: { [cid]: { Type: 'recursive' } } })
      return send(500, { Message: `Error: path '${cid}' is not pinned`, Code: 0, Type: 'error' })
    }
    if (url.pathname.includes('/pin/')) {
      pinned[url.pathname.endsWith('/add') ? 'add' : 'delete'](cid)
      return send(200, { Pins: [cid] })
    }
    const request = { method: 'POST', headers: { 'content-type': headers['content-type'] ?? 'text/plain' }, body }
    const passed = await fetch(kubo.rpcUrl + url.pathname + url.search, request)
    reply.writeHead(passed.status).end(Buffer.from(await passed.arrayBuffer()))
  })
  const box = sandbox()
  const versions = []
  for (const text of ['first', 'second']) {
    const cid = await box.sh(`mkdir -p site; echo same > site/kept; echo ${text} > site/page; cidfs add site`)
    await box.cidfs('name', 'publish', cid, '--kubo', proxy.url, '--timeout', '2s')
    expect(await kubo.ipfs('cat', '--offline', `${cid}/kept`, `${cid}/page`)).toBe(`same\n${text}`)
    versions.push(cid)
  }
  expect([...pinned]).toEqual(versions)
})
