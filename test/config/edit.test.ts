import { expect, test } from 'vitest'
import { checkConfig } from '../../src/config/check.js'
import { applyProfile, getKey, setKey, withoutSecrets } from '../../src/config/edit.js'
import { settingsOf } from '../../src/config/load.js'
import { PROFILES } from '../../src/config/settings.js'

test('check sorts every key, suggests, and names each bad value', () => {
  const report = checkConfig({
    Pubsub: {},
    Gateway: { NoFetch: 'yes', Writable: true, PublicGateways: null },
    Datastore: { StorageMax: 'lots', GCPeriode: '1h' },
    Mount: {},
    HashOnRead: true,
    Zebra: 1,
    Ipns: 5,
  })
  expect(report).toEqual({
    honoured: ['Gateway.NoFetch', 'Datastore.StorageMax'],
    kubo: ['Pubsub', 'Gateway.Writable', 'Gateway.PublicGateways'],
    unknown: [
      { key: 'Datastore.GCPeriode', suggestion: 'Datastore.GCPeriod' },
      { key: 'Mount', suggestion: 'Mounts' },
      { key: 'HashOnRead', suggestion: 'Datastore.HashOnRead' },
      { key: 'Zebra', suggestion: null },
    ],
    errors: [
      'Gateway.NoFetch must be true, false or null, not "yes"',
      'Datastore.StorageMax must be a size such as "10GB" or "256KiB", not "lots"',
      'Ipns must be an object',
    ],
  })
})

test.each([
  ['Datastore.HashOnRead', 'false', false],
  ['Datastore.GCPeriod', '0', '0'],
  ['Datastore.StorageGCWatermark', '80', 80],
  ['Mounts.MFS', '2024', '2024'],
  ['Remotes.Gateways', '["http://a"]', ['http://a']],
  ['DNS.Resolvers.eth.', 'https://dns.example/q', 'https://dns.example/q'],
  ['Swarm.ConnMgr.LowWater', '5', 5],
])('set %s %s stores %j', (key, text, value) => expect(getKey(setKey({}, key, text), key)).toEqual(value))

test('set refuses a bad key or value, and can mend one fault of two', () => {
  expect(() => setKey({}, 'Mount.MFS', '/m')).toThrow('did you mean Mounts.MFS?')
  expect(() => setKey({}, 'Datastore.StorageGCWatermark', '101')).toThrow('from 0 to 100, not 101')
  expect(() => setKey({}, 'Gateway.HTTPHeaders.X-A', 'a\r\nb: c')).toThrow('Gateway.HTTPHeaders.X-A must be')
  const mended = setKey({ Datastore: { StorageMax: 'x', GCPeriod: 'y' } }, 'Datastore.GCPeriod', '1h')
  expect(mended).toEqual({ Datastore: { StorageMax: 'x', GCPeriod: '1h' } })
})

test('secrets are hidden wherever they are', () => {
  const document = {
    Identity: { PeerID: 'me', PrivKey: 'hunter2' },
    API: { Authorizations: { a: { AuthSecret: 'hunter2' } } },
    Pinning: { RemoteServices: { a: { API: { Key: 'hunter2' } } } },
    Remotes: { Gateways: ['https://u:hunter2@g.example'] },
  }
  const shown = JSON.stringify([withoutSecrets(document), getKey(document, 'Identity.PrivKey')])
  expect(shown).not.toContain('hunter2')
  expect(shown).toContain('"PeerID":"me"')
})

test.each(Object.keys(PROFILES))('the profile %s replaces every Import key', (name) => {
  const document = applyProfile({ Import: { UnixFSChunker: 'buzhash' } }, name)
  expect(settingsOf(document, {}).profile).toEqual(PROFILES[name])
})

test('the test profile leaves no remote, and a peer that only listens on loopback', () => {
  const { network } = settingsOf(applyProfile({}, 'test'), {})
  expect(network.peer).toMatchObject({ reachesOut: false, listen: ['/ip4/127.0.0.1/tcp/0'] })
  expect({ ...network, peer: undefined }).toEqual({ ...settingsOf({}, { offline: true }).network, offline: false })
})
