import { expect, test } from 'vitest'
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
