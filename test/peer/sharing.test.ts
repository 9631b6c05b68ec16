import { readFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { Machine } from './machine.js'

test.runIf(process.platform === 'linux')(
  'a second machine reads what is shared and published, and nothing else',
  async () => {
    const [first, second] = [new Machine(), new Machine()]
    const [shared, secret] = await Promise.all([
      first.cidfs('add', first.files('photos', { large: 2_500_000, small: 'hello' }), '--to', '/mfs/photos'),
      first.cidfs('add', first.files('diary', { today: 'secret' }), '--to', '/mfs/diary'),
    ])
    const server = await first.serve()
    expect(server.peerPid()).toBeUndefined()
    const [added, peer] = await Promise.all([first.try('share', 'add', '/mfs/photos'), first.address()])
    expect([added.stdout, added.stderr]).toEqual([`${shared}\n`, ''])
    const [published, reader] = await Promise.all([
      first.cidfs('name', 'publish', await first.cidfs('add', first.files('site', { index: 'welcome' }))),
      second.serve('--peer', peer, '--timeout', '1m'),
    ])
    const get = async (path) => Buffer.from(await (await fetch(reader.url + path)).arrayBuffer())

    expect((await get(`/ipfs/${shared}/large`)).equals(readFileSync(first.box.path('photos/large')))).toBe(true)
    expect(String(await get(`/ipns/${published}/index`))).toBe('welcome')
    // The peers are connected by now, so an answer would take milliseconds.
    const refused = fetch(`${reader.url}/ipfs/${secret}?format=raw`, { signal: AbortSignal.timeout(1500) })
    await expect(refused).rejects.toMatchObject({ name: 'TimeoutError' })
    expect(await second.cidfs('peer', 'ls')).toBe(peer)
    expect(reader.log() + server.log()).not.toContain('warning')
  },
)
