import { expect, test } from 'vitest'
import { originsFor } from '../../src/remote/pin-service.js'
import { mockPinService } from './mock-pin-service.js'
import { answer, Blocks, openRemotes, stall } from './mocks.js'

const blocks = new Blocks()
const open = async (config, timeout?) => (await openRemotes({ timeout }, config)).remotes.requirePinService('mock')

test('pins are added, listed across pages, replaced and removed', async () => {
  const service = await open((await mockPinService()).config())
  expect(await service.list({})).toEqual([])
  const cids = ['a', 'b', 'c', 'd', 'e', 'f'].map((text) => blocks.raw(text))
  const pins = []
  for (const cid of cids.slice(0, 5)) pins.push(await service.add({ cid, origins: [] }))
  await service.add({ cid: cids[5], origins: [], replaces: pins[0].id })
  await service.remove(pins[1].id)
  expect((await service.list({})).map(({ cid }) => cid)).toEqual(cids.slice(2).reverse())
})

test('a request is repeated after a 429', async () => {
  const { server, pins, config } = await mockPinService()
  const { handle } = server
  server.handle = (request, reply) => {
    server.handle = handle
    answer(429)(request, reply)
  }
  await (await open(config())).add({ cid: blocks.raw('a'), origins: [] })
  expect([server.requests.length, pins.length]).toEqual([2, 1])
})

test.each([
  [undefined, 'HTTP 401: UNAUTHORIZED'],
  [stall, 'no answer in 0.3 s'],
  [answer(200, '<html>'), 'its reply is not JSON'],
  [answer(200, '{"count":1,"results":[{}]}'), 'its reply is not a pin'],
])('a failure names the service and the cause (%#)', async (handle, cause) => {
  const { server, config } = await mockPinService()
  server.handle = handle ?? server.handle
  await expect((await open(config({}, 'wrong'), '300ms')).list({})).rejects.toThrow(`pinning service mock: ${cause}`)
})

test('a public service is told only of public origins, each once and at most 20', () => {
  const near = ['/ip4/127.0.0.1/tcp/4001/p2p/x', '/ip6/fe80::1/tcp/4001/p2p/x', '/ip4/192.168.0.2/tcp/4001/p2p/x']
  const far = Array.from({ length: 25 }, (_, n) => `/ip4/203.0.113.${n}/tcp/4001/p2p/x`)
  expect(originsFor('https://pins.example', [...near, far[0], ...far])).toEqual(far.slice(0, 20))
  expect(originsFor('http://192.168.0.9:9097', near)).toEqual(near)
})

test('a name over the limit is refused before anything is sent', async () => {
  const { server, config } = await mockPinService()
  const adding = (await open(config())).add({ cid: blocks.raw('a'), name: 'n'.repeat(256), origins: [] })
  await expect(adding).rejects.toThrow('at most 255 characters')
  expect(server.requests).toEqual([])
})
