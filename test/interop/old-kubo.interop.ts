import { expect, test } from 'vitest'
import { mockServer } from '../remote/mocks.js'
import { sandbox } from '../support/sandbox.js'
import { sharedKubo } from './support.js'

const kubo = sharedKubo({}, '--offline')
const pins = async () => (await kubo.ipfs('pin', 'ls', '--type=recursive', '--names')).match(/\S.*\S/g)?.sort() ?? []

test('when Kubo tells no name for a single pin, as before 0.38, only the last version stays pinned', async () => {
  const proxy = await mockServer(async ({ url, headers, body }, reply) => {
    if (url.pathname.endsWith('/pin/ls') && url.searchParams.has('arg')) url.searchParams.delete('names')
    const request = { method: 'POST', headers: { 'content-type': headers['content-type'] ?? 'text/plain' }, body }
    const passed = await fetch(kubo.rpcUrl + url.pathname + url.search, request)
    reply.writeHead(passed.status).end(Buffer.from(await passed.arrayBuffer()))
  })
  const box = sandbox()
  const versions = []
  const before = await pins()
  for (const text of ['pinned by the user', 'second', 'third']) {
    versions.push(await box.sh(`mkdir -p site; echo ${text} > site/page; cidfs add site --attribs minimal`))
    if (versions.length === 1) await kubo.ipfs('add', '-rQ', '--cid-version=1', box.path('site'))
    await box.cidfs('name', 'publish', versions.at(-1), '--kubo', proxy.url)
  }
  expect(await pins()).toEqual([...before, `${versions[0]} recursive`, `${versions[2]} recursive cidfs-latest`].sort())
})
