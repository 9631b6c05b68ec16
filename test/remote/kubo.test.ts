import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { base32upper } from 'multiformats/bases/base32'
import { expect, onTestFinished, test, vi } from 'vitest'
import { formatCid, multihashOf, parseCid } from '../../src/ipld/cid.js'
import { sendVersion } from '../../src/remote/passing-pin.js'
import { pushTree, releasePin } from '../../src/remote/push.js'
import { answer, Blocks, deadUrl, mockServer, openRemotes, temporaryDirectory } from './mocks.js'

const blocks = new Blocks()
const hello = blocks.raw('hello')
const blockGet = ({ url }, reply) => reply.end(blocks.get(parseCid(url.searchParams.get('arg'))))
const multiaddrOf = (url) => `/ip4/127.0.0.1/tcp/${new URL(url).port}`

function kuboRepo(files) {
  const dir = temporaryDirectory()
  for (const [name, content] of Object.entries({ datastore_spec: '{}', ...files })) {
    mkdirSync(join(dir, name, '..'), { recursive: true })
    writeFileSync(join(dir, name), content)
  }
  return dir
}

function flatfs(cid, content) {
  const key = base32upper.baseEncode(Buffer.from(multihashOf(cid), 'latin1'))
  return {
    'blocks/SHARDING': '/repo/flatfs/shard/v1/next-to-last/2\n',
    [`blocks/${key.slice(-3, -1)}/${key}.data`]: content,
  }
}

function stubEnv(name, value) {
  vi.stubEnv(name, value)
  onTestFinished(() => void vi.unstubAllEnvs())
}

test('a Unix socket is reached, with the secret from the environment', async () => {
  const socket = join(temporaryDirectory(), 'api.sock')
  const kubo = await mockServer(blockGet, socket)
  stubEnv('CIDFS_KUBO_AUTH', 'bearer:t0ken')
  expect(String(await (await openRemotes({ kubo: socket })).store.get(hello))).toBe('hello')
  expect(kubo.requests).toMatchObject([{ method: 'POST', headers: { authorization: 'Bearer t0ken' } }])
})

test('the repo in IPFS_PATH gives the address and the secret', async () => {
  const kubo = await mockServer(blockGet)
  const config = JSON.stringify({ API: { Authorizations: { me: { AuthSecret: 't0ken' } } } })
  stubEnv('IPFS_PATH', kuboRepo({ api: multiaddrOf(kubo.url), config }))
  expect(String(await (await openRemotes({}, { Addresses: {} })).store.get(hello))).toBe('hello')
  expect(kubo.requests[0].headers.authorization).toBe('Bearer t0ken')
})

test('a default Kubo that is not there is no fault of its own', async () => {
  stubEnv('IPFS_PATH', join(temporaryDirectory(), 'none'))
  const { store, remotes } = await openRemotes({}, { Addresses: {} })
  await expect(store.get(hello)).rejects.toThrow('(there is no remote to ask); attach a Kubo')
  expect(() => remotes.requireKubo()).toThrow('no Kubo is attached')
})

test.each(['stopped', 'killed'])('the blocks of a %s daemon are read from its files', async (how) => {
  const left = how === 'killed' ? { api: multiaddrOf(await deadUrl()) } : {}
  const damaged = blocks.raw('sound')
  const { store } = await openRemotes({
    kubo: kuboRepo({ ...flatfs(hello, 'hello'), ...flatfs(damaged, 'x'), ...left }),
  })
  expect(String(await store.get(hello))).toBe('hello')
  await expect(store.get(damaged)).rejects.toThrow('do not match the CID')
  await expect(store.get(blocks.raw('absent'))).rejects.toThrow('its daemon is stopped')
})

test.each([
  [answer(500, '{"Message":"not here\\u001b[2J","Type":"error"}'), 'not here [2J'],
  [answer(403), 'CIDFS_KUBO_AUTH'],
  [
    (_, reply) => {
      reply.writeHead(200, { trailer: 'X-Stream-Error' }).write('hel')
      reply.addTrailers({ 'X-Stream-Error': 'disk failed' })
      reply.end()
    },
    'disk failed',
  ],
])("Kubo's own explanation reaches the user (%#)", async (handle, words) => {
  const { store } = await openRemotes({ kubo: (await mockServer(handle)).url })
  await expect(store.get(hello)).rejects.toThrow(words)
})

test('a version that was replaced and collected before its turn is neither fetched nor announced', async () => {
  const server = await mockServer(blockGet)
  const { repo, store, remotes } = await openRemotes({ kubo: server.url })
  const announce = vi.fn()
  const { signal } = new AbortController()
  const sending = sendVersion({ repo, store, kubo: remotes.kubo }, { root: 'mfs', cid: hello }, signal, announce)
  await expect(sending).rejects.toThrow('a later commit took its place')
  expect([server.requests, announce.mock.calls]).toEqual([[], []])
})

test.each([
  ['0.29 to 0.37', true],
  ['0.26 to 0.28', false],
])(
  'Kubo %s, which tells the names of pins only in a listing, loses our passing pins and no other',
  async (_, filters) => {
    const [mine, named, passing, promoted] = ['a', 'b', 'c', 'd'].map((text) => blocks.raw(text))
    const names = ['', 'cidfs-latest of mine', 'cidfs-latest', 'cidfs-latest']
    const pins = new Map([mine, named, passing, promoted].map((cid, at) => [formatCid(cid), names[at]]))
    const server = await mockServer(({ url: { pathname, searchParams: query } }, reply) => {
      const cid = query.get('arg')
      if (pathname.endsWith('pin/rm')) pins.delete(cid)
      if (pathname.endsWith('pin/add')) pins.set(cid, query.get('name'))
      if (!pathname.endsWith('pin/ls')) return reply.end('{}')
      if (cid !== null) return reply.end(JSON.stringify({ Keys: { [cid]: { Type: 'recursive' } } }))
      const listed = [...pins].filter(([, name]) => !filters || name.includes(query.get('name')))
      reply.end(listed.map(([Cid, Name]) => JSON.stringify({ Cid, Name })).join('\n'))
    })
    const { store, remotes } = await openRemotes({ kubo: server.url })
    await pushTree(remotes.kubo, store, promoted)
    for (const cid of [mine, named, passing, promoted]) await releasePin(remotes.kubo, cid)
    expect([...pins.values()]).toEqual(['', 'cidfs-latest of mine', 'cidfs'])
  },
)
