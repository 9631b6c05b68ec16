import { afterEach, beforeEach, expect, test, vi } from 'vitest'
import { firstAnswer } from '../../src/remote/failover.js'
import { away, RemoteFailure } from '../../src/remote/failure.js'
import { Health } from '../../src/remote/health.js'

beforeEach(() => void vi.useFakeTimers())
afterEach(() => void vi.useRealTimers())

const silent = () => new Promise(() => {})
const answering = async () => 'block'
const failing = (failure) => () => Promise.reject(failure)
const remote = (name, behave, more = {}) => ({ name, health: new Health(), behave, asked: 0, ...more })

/** The answer or the error's code, and after how many milliseconds it came. */
async function ask(...remotes) {
  const start = performance.now()
  const attempt = (one) => {
    one.asked++
    return one.behave()
  }
  const outcome = firstAnswer(remotes, 30_000, new AbortController().signal, attempt, { onAway() {} })
    .catch((error) => error.code)
    .then((result) => [result, performance.now() - start])
  await vi.runAllTimersAsync()
  return outcome
}

test('a silent gateway does not delay the peer, nor a silent peer the gateway', async () => {
  expect(await ask(remote('gateway', silent), remote('peer', answering, { isAlongside: true }))).toEqual(['block', 0])
  expect(await ask(remote('peer', silent, { isAlongside: true }), remote('gateway', answering))).toEqual(['block', 0])
})

test('the gateways are spared while the peer has the blocks, and asked again when it does not', async () => {
  const [peer, gateway] = [remote('peer', answering, { isAlongside: true }), remote('gateway', silent)]
  await ask(peer, gateway)
  await ask(peer, gateway)
  expect(gateway.asked).toBe(1)
  ;[peer.behave, gateway.behave] = [silent, answering]
  expect([await ask(peer, gateway), await ask(peer, gateway)]).toEqual([
    ['block', 1000],
    ['block', 0],
  ])
})

test.each([
  ['refuses connections', away('down', 'connection refused')],
  ['cannot be reached', away('cut-off', 'no route')],
  ['is behind a proxy that fails', new RemoteFailure('flaky', 'HTTP 502')],
])('a remote that %s for less than the timeout causes no error', async (_, failure) => {
  const kubo = remote('kubo', answering)
  await ask(kubo)
  kubo.behave = failing(failure)
  setTimeout(() => Object.assign(kubo, { behave: answering }), 29_000)
  expect((await ask(kubo))[0]).toBe('block')
})

test('one that has been away for longer fails without another wait', async () => {
  const kubo = remote('kubo', failing(away('down', 'connection refused')))
  const [[first, waited], [second, waitedAgain]] = [await ask(kubo), await ask(kubo)]
  expect([first, waited >= 29_000, second, waitedAgain <= 1000]).toEqual(['EIO', true, 'EIO', true])
})

test('one that was never within reach is not waited for, and one that is away delays no other', async () => {
  expect(await ask(remote('public', failing(away('cut-off', 'no DNS'))))).toEqual(['EIO', 0])
  expect(await ask(remote('kubo', failing(away('down', 'refused'))), remote('gateway', answering))).toEqual([
    'block',
    0,
  ])
})
