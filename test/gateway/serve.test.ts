// `cidfs serve` as users run it: beside a mount and gc, and as the only remote of another cidfs.
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { beforeAll, describe, expect, test, vi } from 'vitest'
import { parseListenAddress } from '../../src/config/address.js'
import { checkConfig } from '../../src/config/check.js'
import { verifyRecord } from '../../src/names/record.js'
import { mockServer, stall } from '../remote/mocks.js'
import { canMount, hasTools } from '../support/requirements.js'
import { MAIN, sandbox, sharedSandbox } from '../support/sandbox.js'
import { get, KEY, open } from './harness.js'

const MiB = 1024 * 1024

async function serve(box, ...flags) {
  const server = box.spawn(process.execPath, [MAIN, 'serve', ...flags])
  const exited = once(server, 'exit')
  const [url] = await Promise.race([once(createInterface(server.stdout), 'line'), exited])
  expect(url).toMatch(/^http:\/\/127\.0\.0\.1:\d+$/)
  return { url, stop: async () => server.kill('SIGTERM') && (await exited)[0] }
}

function bytesIn(box) {
  const packs = readdirSync(box.repo, { recursive: true }).filter((name) => name.endsWith('.car'))
  return packs.reduce((sum, name) => sum + statSync(join(box.repo, name)).size, 0)
}

describe('one server', () => {
  const box = sharedSandbox()
  let url = ''
  beforeAll(async () => {
    ;({ url } = await serve(box, '--offline', '--listen', '127.0.0.1:0'))
  })

  test('add --mime decides the type of a bare CID, and the name has a record', async () => {
    writeFileSync(box.path('page'), '<html>')
    const cid = await box.cidfs('add', 'page', '--mime', 'message/rfc822')
    const served = { text: '<html>', headers: { 'content-type': 'message/rfc822' } }
    expect(await get(url, `/ipfs/${cid}`)).toMatchObject(served)
    const { name } = JSON.parse(await box.cidfs('name', 'publish', cid, '--json'))
    expect(await get(url, `/ipns/${name}`)).toMatchObject(served)
    const record = await get(url, `/ipns/${name}?format=ipns-record`)
    expect((await verifyRecord(name, record.bytes)).value).toBe(`/ipfs/${cid}`)
  })

  test.runIf(canMount() && hasTools('setfattr', 'tar'))('what a mount has just written is served', async () => {
    const mount = await box.mount()
    const cid = await box.sh(`cd mnt/mfs; mkdir site; echo 'a {}' > site/style; ln site/style site/twin
      setfattr -n user.mime_type -v text/css site/style; getfattr --only-values -n ipfs.cid .`)
    expect(await get(url, `/ipfs/${cid}/site/style`)).toMatchObject({
      text: 'a {}\n',
      headers: { 'content-type': 'text/css' },
    })
    await mount.unmount()
    const input = (await get(url, `/ipfs/${cid}/site?format=tar`)).bytes
    expect(await box.sh('tar xv --warning=none; stat -c %h site/twin; cat site/twin', { input })).toBe(
      'site/\nsite/style\nsite/twin\n2\na {}',
    )
  })

  test('gc spares an unpinned file while it is being sent, and not after', async () => {
    const content = randomBytes(40 * MiB)
    writeFileSync(box.path('big'), content)
    const cid = await box.cidfs('add', 'big')
    const response = await open(url, `/ipfs/${cid}`)
    await box.sh(`cidfs pin rm ${cid}; cidfs gc`)
    expect(Buffer.concat(await response.toArray()).equals(content)).toBe(true)
    await vi.waitUntil(() => readdirSync(join(box.repo, 'leases')).length === 0, 20_000)
    await box.cidfs('gc')
    expect(bytesIn(box)).toBeLessThan(MiB)
  })

  test.runIf(canMount() && hasTools('busybox', 'tar'))(
    'another cidfs runs a program of an image, and fetches little',
    async () => {
      await box.sh(`mkdir -p root/bin root/data image; cp "$(command -v busybox)" root/bin; head -c 30M /dev/urandom > root/data/big
      tar cf image/layer.tar -C root .; cd image
      echo '{"rootfs":{"type":"layers","diff_ids":["sha256:'$(sha256sum layer.tar | cut -c-64)'"]}}' > config.json
      echo '[{"Config":"config.json","Layers":["layer.tar"]}]' > manifest.json; tar cf ../image.tar *`)
      const cid = await box.cidfs('image', 'import', 'docker-archive:image.tar')
      const other = sandbox()
      const mount = await other.mount('--root', cid, '--gateway', url.replace('127.0.0.1', 'localhost'))
      expect(await other.sh('mnt/bin/busybox expr 6 \\* 7; stat -c %s mnt/data/big')).toBe(`42\n${30 * MiB}`)
      await mount.unmount()
      expect(bytesIn(other)).toBeGreaterThan(0)
      expect(bytesIn(other)).toBeLessThan(readFileSync(box.path('root/bin/busybox')).length + MiB)
    },
  )

  test('an address in use is one clear line', async () => {
    const { code, stderr } = await box.try(['serve', '--listen', new URL(url).host])
    expect([code, stderr]).toEqual([
      1,
      expect.stringMatching(/^cidfs: cannot listen on 127.*another program.*--listen.*\n$/),
    ])
  })
})

test.each([
  [true, 0],
  [false, 2],
])('with NoFetch %s, %i requests reach the remote, and a signal ends the server well', async (NoFetch, count) => {
  const box = sandbox()
  const remote = await mockServer(stall)
  writeFileSync(
    box.path('config'),
    JSON.stringify({ Addresses: { Gateway: '/ip4/127.0.0.1/tcp/0' }, Gateway: { NoFetch } }),
  )
  const { url, stop } = await serve(box, '--config', 'config', '--gateway', remote.url, '--timeout', '1s')
  const paths = ['/ipfs/bafkreicysg23kiwv34eg2d7qweipxwosdo2py4ldv42nbauguluen5v6am', `/ipns/${KEY}`]
  const statuses = await Promise.all(paths.map(async (path) => (await get(url, path)).status))
  expect([statuses, remote.requests.length]).toEqual([[504, NoFetch ? 502 : 504], count])
  expect(await stop()).toBe(0)
})

test.each([
  ['0.0.0.0:80', { host: '0.0.0.0', port: 80 }],
  ['[::1]:0', { host: '::1', port: 0 }],
  ['localhost:8080', { host: 'localhost', port: 8080 }],
  ['8081', { host: '127.0.0.1', port: 8081 }],
  ['/ip4/127.0.0.1/tcp/8080', { host: '127.0.0.1', port: 8080 }],
  ...['', ':8080', 'host', 'host:65536', '::1:80', 'http://host:80', '/ip4/127.0.0.1/tcp/1/https'].map((text) => [
    text,
    undefined,
  ]),
])('--listen %j', (text, address) => expect(parseListenAddress(text)).toEqual(address))

test('config check leaves public and writable gateways to Kubo', () => {
  const ours = { NoFetch: true, NoDNSLink: true, HTTPHeaders: {}, RootRedirect: '/a', FastDirIndexThreshold: 5 }
  expect(checkConfig({ Gateway: { ...ours, PublicGateways: { 'example.org': {} }, Writable: true } })).toEqual({
    honoured: Object.keys(ours).map((key) => `Gateway.${key}`),
    kubo: ['Gateway.PublicGateways', 'Gateway.Writable'],
    unknown: [],
    errors: [],
  })
})
