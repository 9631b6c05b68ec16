import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { parseEndpoint } from '../../src/config/address.js'
import { checkConfig } from '../../src/config/check.js'
import { applyProfile } from '../../src/config/edit.js'
import { settingsOf } from '../../src/config/load.js'
import { temporaryDirectory } from '../remote/mocks.js'

const ID = '12D3KooWJy1AA9rU45spRNG7oHmRzn9qWep3qfK8i98Gi9BsLqrd'
const FRIEND = `/ip4/192.0.2.1/tcp/4001/p2p/${ID}`
const OLD_DEFAULT = '/ip4/104.131.131.82/tcp/4001/ipfs/QmaCpDMGvV2BGHeYERUEnRQAwe3N8SzbUtfsmvsqQLuvuJ'
const peer = (document, overrides = {}) => settingsOf(document, overrides).network.peer

test('by default the peer joins the public network and the LAN', () => {
  expect(peer({})).toMatchObject({
    mdns: true,
    dht: 'auto',
    bootstrap: expect.arrayContaining([OLD_DEFAULT.replace('ipfs', 'p2p')]),
  })
})

test.each([
  [{}, { offline: true, peer: [FRIEND] }],
  [{}, { gateway: ['http://a'] }],
  [{ Discovery: { MDNS: { Enabled: true } }, Bootstrap: [OLD_DEFAULT] }, { kubo: 'http://a' }],
  [applyProfile({}, 'test'), { gateway: ['http://a'] }],
  [{ AutoConf: { Enabled: false } }, {}],
  [{ Routing: { Type: 'none' } }, {}],
])('there is no peer with %j and %j', (document, overrides) => expect(peer(document, overrides)).toBeUndefined())

test('--peer turns every default off, and keeps what the file names', () => {
  const document = { Bootstrap: ['auto', OLD_DEFAULT, FRIEND], Discovery: { MDNS: { Enabled: true } } }
  expect(settingsOf(document, { peer: [`${FRIEND}\n/p2p/${ID}\n`] }).network).toMatchObject({
    peer: { isRequested: true, bootstrap: [FRIEND], peering: [FRIEND, `/p2p/${ID}`], mdns: false },
    ...{ kubo: undefined, gateways: [], providerRouters: [], nameRouters: [], publishers: [] },
  })
})

test.each([
  '',
  'host:4001',
  '/ip4/192.0.2.1/tcp/4001',
  FRIEND.replace('192', '999'),
  FRIEND.replace('4001', '70000'),
  FRIEND.replace('tcp', 'udp'),
])('--peer %j is refused', (text) =>
  expect(() => peer({}, { peer: [text] })).toThrow('--peer must be a multiaddr that ends in a peer ID'),
)

test('a swarm.key beside the file turns every public default off', () => {
  const dir = temporaryDirectory()
  writeFileSync(join(dir, 'swarm.key'), '')
  expect(settingsOf({}, {}, dir).network).toMatchObject({
    peer: { swarmKeyPath: join(dir, 'swarm.key'), bootstrap: [], mdns: true },
    ...{ gateways: [], providerRouters: [], nameRouters: [], publishers: [] },
  })
})

test.each([
  [
    {
      Peering: {
        Peers: [
          { ID, Addrs: ['/ip4/192.0.2.1/tcp/4001'] },
          { ID, Addrs: null },
        ],
      },
    },
    { peering: [FRIEND, `/p2p/${ID}`] },
  ],
  [{ Routing: { Type: 'dhtserver' } }, { dht: 'server' }],
  [{ Routing: { Type: 'delegated' } }, { dht: 'off', bootstrap: [] }],
  [{ Swarm: { RelayClient: { Enabled: false, StaticRelays: [FRIEND] } } }, { useRelays: false, staticRelays: [] }],
  [{ Swarm: { ConnMgr: { HighWater: 10 } } }, { connections: { low: 10, high: 10 } }],
  [{ Reprovider: { Interval: '1h', Strategy: 'roots' } }, { provide: { intervalMs: 3600_000, rootsOnly: true } }],
  [{ Reprovider: { Interval: '1h' }, Provide: { DHT: { Interval: '1m' } } }, { provide: { intervalMs: 60_000 } }],
  [{ Reprovider: { Interval: '0' } }, { provide: undefined }],
  [{ Provide: { Enabled: false } }, { provide: undefined }],
  [applyProfile({}, 'lowpower'), { dht: 'client', connections: { low: 20, high: 40, graceMs: 60_000 } }],
])('%j is honoured', (document, settings) => expect(peer(document)).toMatchObject(settings))

test('bad values are named by their keys', () => {
  const document = {
    Bootstrap: ['/ip4/192.0.2.1/tcp/1'],
    Peering: { Peers: [{}] },
    Swarm: { AddrFilters: ['10.0.0.0/8'] },
  }
  expect(checkConfig(document).errors.map((error) => error.split(' ')[0])).toEqual([
    'Bootstrap',
    'Peering.Peers.ID',
    'Swarm.AddrFilters',
  ])
})

test("the server profile adds to the user's own filters, once", () => {
  const mine = '/ip4/11.0.0.0/ipcidr/8'
  const once = applyProfile({ Swarm: { AddrFilters: [mine] } }, 'server')
  expect(peer(once)).toMatchObject({
    mdns: false,
    addressFilters: expect.arrayContaining([mine, '/ip4/10.0.0.0/ipcidr/8']),
  })
  expect(applyProfile(once, 'server')).toEqual(once)
})

test.each([
  ['/dns/example.org/https', { url: 'https://example.org' }],
  ['/dns4/example.org/tls/http', { url: 'https://example.org' }],
  ['/dns/example.org/http', { url: 'http://example.org' }],
  ['/ip4/192.0.2.1/tcp/8443/tls/sni/example.org/http', { url: 'https://192.0.2.1:8443', serverName: 'example.org' }],
  ['/ip4/192.0.2.1/tcp/443/sni/example.org/http', { url: 'https://192.0.2.1', serverName: 'example.org' }],
  ['/dns/example.org/https/http-path/a%2Fb', { url: 'https://example.org/a/b' }],
  ['/dns/example.org', undefined],
  ['/dns/example.org/tcp/443/tls/ws', undefined],
])('the multiaddr %s is the endpoint %j', (text, endpoint) => expect(parseEndpoint(text)).toEqual(endpoint))
