import { expect, test } from 'vitest'
import { applyProfile } from '../../../src/config/edit.js'
import { settingsOf } from '../../../src/config/load.js'
import { Gate } from '../../../src/peer/swarm/gate.js'

const ID = '12D3KooWJy1AA9rU45spRNG7oHmRzn9qWep3qfK8i98Gi9BsLqrd'
const HOSTS = [
  '/ip4/127.0.0.1',
  '/ip6/::ffff:7f00:1',
  '/dns/localhost',
  '/ip6/fe80::1',
  '/ip4/10.1.1.1',
  '/ip4/11.1.1.1',
]

// Only the rule is asked. Nothing is dialled.
test.each([
  ['by default', {}, {}, HOSTS.slice(4)],
  ['when the user names a peer on loopback', {}, { peer: [`/ip4/127.0.0.1/tcp/1/p2p/${ID}`] }, HOSTS.toSpliced(3, 1)],
  ['under the server profile', applyProfile({}, 'server'), {}, HOSTS.slice(5)],
])('the addresses that may be dialled %s', (_, document, overrides, allowed) => {
  const gate = new Gate(settingsOf(document, overrides).network.peer)
  expect(HOSTS.filter((host) => gate.mayDial(`${host}/tcp/1`))).toEqual(allowed)
})
