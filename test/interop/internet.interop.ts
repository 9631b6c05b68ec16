// Networks of namespaces with no way out, in which 11.0.0.0/8 plays the internet.
import { describe, expect, onTestFinished, test } from 'vitest'
import { canMakeNamespaces, Machine, Namespace } from '../peer/machine.js'
import { hasTools } from '../support/requirements.js'
import { sandbox } from '../support/sandbox.js'
import { KuboNode } from './kubo-node.mjs'
import { eventually } from './support.js'

async function kuboIn(namespace, host, configure = () => {}) {
  const kubo = await KuboNode.create(sandbox().path('kubo'), {
    configure(config) {
      config.Addresses.Swarm = [`/ip4/${host}/tcp/4001`, `/ip4/${host}/udp/4001/quic-v1`]
      config.Routing.LoopbackAddressesOnLanDHT = false
      configure(config)
    },
  })
  kubo.prefix = namespace.prefix
  onTestFinished(() => kubo.stop('SIGKILL'))
  await kubo.start()
  return Object.assign(kubo, { addresses: JSON.parse(await kubo.ipfs('id')).Addresses })
}

/** A network behind a router of its own, which lets in only replies. */
async function home(internet, n) {
  const [router, inside] = [await Namespace.create(), await Namespace.create()]
  internet.link(router, `11.${n}`)
  router.link(inside, `10.${n}`)
  router.sh(`echo 1 >/proc/sys/net/ipv4/ip_forward; iptables -t nat -A POSTROUTING -o v11.${n} -j MASQUERADE
    iptables -A INPUT -i v11.${n} -j DROP`)
  return inside
}

async function behindNat(internet, n, config) {
  const machine = Machine.withDefaults(await home(internet, n))
  machine.configure({ 'AutoConf.Enabled': false, ...config })
  return machine
}

async function internetWithRelay() {
  const internet = await Namespace.create()
  internet.sh('echo 1 >/proc/sys/net/ipv4/ip_forward; for n in 1 2; do ip addr add 11.0.0.$n/32 dev lo; done')
  const relay = await kuboIn(internet, '11.0.0.1', (config) => {
    config.Internal = { Libp2pForceReachability: 'public' }
  })
  return { internet, relay }
}

describe.runIf(canMakeNamespaces() && hasTools('nsenter', 'iptables'))('in namespaces', () => {
  test('a machine behind NAT joins the public DHT by a bootstrap peer, reads from it and publishes to it', async () => {
    const { internet, relay } = await internetWithRelay()
    const holder = await kuboIn(internet, '11.0.0.2')
    await holder.connect(relay)
    const machine = await behindNat(internet, 1, { Bootstrap: relay.addresses })
    const cid = await holder.ipfs('add', '-rQ', machine.files('theirs', { file: 'from Kubo' }))
    const name = await eventually(() => holder.ipfs('name', 'publish', '-Q', cid))
    await holder.ipfs('routing', 'provide', cid)
    expect(await machine.cidfs('cat', `/ipns/${name}/file`)).toBe('from Kubo')
    const ours = JSON.parse(await machine.cidfs('name', 'publish', cid, '--json'))
    expect([ours.state, await holder.ipfs('name', 'resolve', ours.name)]).toEqual(['published', `/ipfs/${cid}`])
  })

  test('two machines behind NAT punch a hole, and pass more than the relay would carry', async () => {
    const { internet, relay } = await internetWithRelay()
    const config = { Bootstrap: relay.addresses }
    const [first, second] = [await behindNat(internet, 1, config), await behindNat(internet, 2, config)]
    const cid = await first.cidfs('share', 'add', await first.cidfs('add', first.files('film', { file: 3_000_000 })))
    await first.serve()
    await eventually(async () => expect(await first.address(/p2p-circuit/)).toBeDefined())
    await second.mount()
    await second.box.sh(`cmp mnt/ipfs/${cid}/file ${first.box.path('film/file')}`)
    expect(await second.cidfs('peer', 'ls')).toContain('/ip4/11.1.0.2/')
  })

  test.each(['on the internet', 'behind NAT too'])('cidfs behind NAT serves a Kubo that is %s', async (where) => {
    const { internet, relay } = await internetWithRelay()
    const machine = await behindNat(internet, 1, { Bootstrap: relay.addresses })
    const cid = await machine.cidfs(
      'share',
      'add',
      await machine.cidfs('add', machine.files('film', { file: 3_000_000 })),
    )
    await machine.serve()
    await eventually(async () => expect(await machine.address(/p2p-circuit/)).toBeDefined())
    const place = where === 'on the internet' ? [internet, '11.0.0.2'] : [await home(internet, 2), '10.2.0.2']
    const kubo = await kuboIn(...place, (config) => {
      config.Bootstrap = relay.addresses
      config.Routing.Type = 'dhtclient'
      // Holes are punched only for TCP.
      config.Addresses.Swarm.pop()
      // It would learn its outside address from several peers, and here it has one.
      if (where !== 'on the internet') config.Addresses.AppendAnnounce = ['/ip4/11.2.0.2/tcp/4001']
    })
    await kubo.ipfs('get', '--timeout', '30s', cid, '-o', machine.box.path('copy'))
    await machine.box.sh('diff -r film copy')
  })

  test('cidfs and a Kubo on one LAN find each other by mDNS', async () => {
    const [here, there] = [await Namespace.create(), await Namespace.create()]
    here.link(there, '10.1')
    const kubo = await kuboIn(here, '10.1.0.1', (config) => {
      config.Discovery.MDNS.Enabled = true
    })
    const machine = Machine.withDefaults(there)
    machine.configure({ 'AutoConf.Enabled': false, 'Discovery.MDNS.Enabled': true })
    const cid = await kubo.ipfs('add', '-rQ', machine.files('theirs', { file: 'from next door' }))
    expect(await machine.cidfs('cat', `${cid}/file`)).toBe('from next door')
  })
})
