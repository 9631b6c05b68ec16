import { readFileSync } from 'node:fs'
import { describe, expect, test } from 'vitest'
import { encodeMessage, PROTOCOL } from '../../src/peer/bitswap/message.js'
import { Blocks, mockServer, stall } from '../remote/mocks.js'
import { available, canMount, hasTools } from '../support/requirements.js'
import { canMakeNamespaces, eventually, Machine, Namespace } from './machine.js'
import { relay, stranger } from './stranger.js'

/** Publishes a directory with one file, `file`, under the machine's default key. */
async function publish(machine, size = 1_500_000) {
  const dir = machine.files('site', { file: size })
  const cid = await machine.cidfs('add', dir)
  return { cid, file: `${dir}/file`, name: await machine.cidfs('name', 'publish', cid, '--offline') }
}

const isAlive = (pid) => {
  try {
    return !readFileSync(`/proc/${pid}/stat`, 'utf8').includes(') Z')
  } catch {
    return false
  }
}

describe.runIf(process.platform === 'linux' && canMount())('two machines', () => {
  test.runIf(hasTools('ip', 'nsenter') && available('network namespaces', canMakeNamespaces()))(
    'with no settings and no internet find each other by mDNS, and open no port before they need to',
    async () => {
      const [here, there] = [await Namespace.create(), await Namespace.create()]
      here.link(there, '10.1')
      here.sh('ip route add 224.0.0.0/4 dev v10.1')
      const [first, second] = [Machine.withDefaults(here), Machine.withDefaults(there)]
      const { name, file } = await publish(first)
      const [, mount] = await Promise.all([first.serve(), second.mount()])
      await second.box.sh('echo private >mnt/mfs/file; sync mnt; ls -lR mnt')
      const sockets = ['tcp', 'udp'].map(
        (kind) => readFileSync(`/proc/${mount.pid}/net/${kind}`, 'utf8').trim().split('\n').length - 1,
      )
      expect([mount.peerPid(), sockets]).toEqual([undefined, [0, 0]])
      expect(await first.address()).toMatch(/^\/ip4\/10\.1\.0\.1\/tcp\/4011\/p2p\//)
      await second.box.sh(`cmp mnt/ipns/${name}/file ${file}`)
    },
  )

  test('that accept no connection meet through a relay', async () => {
    const { address } = await relay()
    const first = new Machine({ 'Addresses.Swarm': [], 'Swarm.RelayClient.StaticRelays': [address] })
    const second = new Machine({ 'Addresses.Swarm': [] })
    const { name, file } = await publish(first)
    const server = await first.serve('--verbose')
    await eventually(async () => expect(await first.address()).toContain(`${address}/p2p-circuit/p2p/`))
    expect(server.log()).not.toContain('no place at the relay')
    await second.mount('--peer', await first.address())
    await second.box.sh(`cmp mnt/ipns/${name}/file ${file}`)
  })

  test("a read outlasts a dead gateway, the death of the serving peer, and that of the reader's own", async () => {
    const [first, second, reader] = [new Machine(), new Machine(), new Machine()]
    const [{ cid, file }] = await Promise.all([publish(first, 70_000_000), publish(second, 70_000_000)])
    const [dying, gateway] = await Promise.all([first.serve(), mockServer(stall), second.serve()])
    const peers = [await first.address(), await second.address()].flatMap((address) => ['--peer', address])
    const mount = await reader.mount(...peers, '--gateway', gateway.url)
    await reader.cidfs('peer', 'id')
    const [theirs, ours] = [dying.peerPid(), mount.peerPid()]
    const faults = `head -c 3000000; kill -9 ${dying.pid} ${theirs}; head -c 30000000; kill -9 ${ours}; cat`
    await reader.box.sh(`cat mnt/ipfs/${cid}/file | { ${faults}; } | cmp - ${file}`)
    expect(mount.log()).toContain('the peer ended (it got SIGKILL)')

    const restarted = mount.peerPid()
    await mount.stop('SIGKILL')
    await eventually(() => expect(isAlive(restarted)).toBe(false))
  })

  test('rejoin by a peer that they met before, once the bootstrap peer is gone', async () => {
    const [door, holder] = [new Machine({ 'Addresses.Swarm': ['/ip4/127.0.0.1/tcp/0/ws'] }), new Machine()]
    const closing = await door.serve()
    const Bootstrap = [await door.address()]
    holder.configure({ Bootstrap })
    const { cid } = await publish(holder, 10)
    const later = await holder.cidfs(
      'share',
      'add',
      await holder.cidfs('add', holder.files('later', { file: 'later' })),
    )
    await holder.serve()
    const reader = new Machine({ Bootstrap })
    await reader.cidfs('get', cid, 'first')
    await closing.stop()
    expect(await reader.cidfs('cat', `${later}/file`)).toBe('later')

    await holder.cidfs('share', 'rm', later)
    const refused = await new Machine().try('cat', `${later}/file`, '--peer', await holder.address(), '--timeout', '4s')
    expect([refused.code, refused.stderr]).toEqual([1, expect.stringContaining('cannot fetch block')])
  })

  test('a peer that sends bad input is dropped, and the others are still served, even one whose own peer hangs', async () => {
    const machine = new Machine()
    const { cid, file } = await publish(machine, 5_000_000)
    const mount = await machine.mount()
    const address = await machine.address()
    const blocks = new Blocks()
    const want = (cid, kind) => ({ cid, kind, priority: 1, sendDontHave: true })
    const flood = encodeMessage({ entries: Array.from({ length: 10_000 }, (_, n) => want(blocks.raw(`${n}`), 'have')) })
    const content = readFileSync(file)
    const leaves = [0, 1, 2, 3].map((n) => blocks.raw(content.subarray(n << 20, (n + 1) << 20)))
    const inputs = {
      'an unasked block': [encodeMessage({ blocks: [{ cid: blocks.raw('junk'), bytes: Buffer.from('junk') }] })],
      'a huge message': [Buffer.from('ffffff7f', 'hex')],
      'a malformed message': [Buffer.from('020aff', 'hex')],
      'a flood of wants': Array(12).fill(flood),
      'half a message': [flood.subarray(0, 100)],
      'wants whose blocks it does not read': [encodeMessage({ entries: leaves.map((leaf) => want(leaf, 'block')) })],
    }
    const dropped = Object.entries(inputs).map(async ([what, messages], index) => {
      // Five connections a second are taken from one address.
      await new Promise((resolve) => setTimeout(resolve, 400 * index))
      const peer = await stranger()
      await peer.node.handle(PROTOCOL, (stream) => stream.pause())
      const stream = await peer.openBitswap(address)
      for (const message of messages) stream.send(message)
      await eventually(() => expect(peer.isConnected(), what).toBe(false))
      return peer
    })
    const [cheat] = await Promise.all(dropped.slice(0, 4))
    await expect(cheat.openBitswap(address)).rejects.toThrow()
    const reader = new Machine()
    const reading = await reader.mount('--peer', address, '--timeout', '1m')
    await reader.cidfs('peer', 'id')
    process.kill(reading.peerPid(), 'SIGSTOP')
    await reader.box.sh(`cmp mnt/ipfs/${cid}/file ${file}`)
    expect(reading.log()).toContain('the peer ended (it stopped answering)')
    await Promise.all(dropped)
    expect(mount.log()).not.toContain('warning')
  })
})
