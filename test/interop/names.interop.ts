import { beforeAll, describe, expect, test } from 'vitest'
import { writeConfig } from '../session/network-mocks.js'
import { canMount } from '../support/requirements.js'
import { sandbox } from '../support/sandbox.js'
import { eventually, sharedKubo } from './support.js'

const NO_CACHING = { Ipns: { RecordTTL: '0s' } }
const namesOf = async (box) => JSON.parse(await box.cidfs('status', '--json')).names
const resolvedBy = (kubo, name) => kubo.ipfs('name', 'resolve', '--nocache', name)

describe('with two Kubo nodes', () => {
  const options = { configure: (config) => Object.assign(config.Gateway, { ExposeRoutingAPI: true }) }
  const [first, second] = [sharedKubo(options), sharedKubo(options)]
  beforeAll(() => first.connect(second))

  test.runIf(canMount())('a file written to ipns/local on one mount appears on a mount at the other node', async () => {
    const [writer, reader] = [sandbox(), sandbox()]
    writeConfig(writer, NO_CACHING)
    await Promise.all([writer.mount('--kubo', first.dir), reader.mount('--kubo', second.dir)])
    const [name] = (await writer.cidfs('key', 'ls')).split(' ')
    const arrives = (text) => eventually(async () => expect(await reader.sh(`cat mnt/ipns/${name}/news`)).toBe(text))

    await writer.sh('echo one > mnt/ipns/local/news')
    await arrives('one')

    // Through an outage, and a collection on both sides.
    await first.stop()
    await writer.sh('echo two > mnt/ipns/local/news; sync mnt/ipns/local; cidfs gc')
    await eventually(async () =>
      expect(await namesOf(writer)).toMatchObject([{ state: 'pending', error: expect.any(String) }]),
    )
    await first.ipfs('repo', 'gc')
    await first.start()
    await first.connect(second)
    await arrives('two')

    await eventually(async () => expect(await namesOf(writer)).toMatchObject([{ state: 'published' }]))
    const [{ value }] = await namesOf(writer)
    expect(await resolvedBy(second, name)).toBe(value)
    const pins = await first.ipfs('pin', 'ls', '--type=recursive', '--names')
    expect(pins.match(/\w+(?= recursive cidfs)/g)).toEqual([value.slice('/ipfs/'.length)])
  })

  test("a record goes to Kubo's delegated router, which also says when it has none", async () => {
    const box = sandbox()
    writeConfig(box, { Routing: { DelegatedRouters: [first.gatewayUrl] } })
    const attach = ['--gateway', first.gatewayUrl, '--timeout', '5s']
    const { name, state } = JSON.parse(await box.cidfs('name', 'publish', 'bafkqaalb', '--json', ...attach))
    expect([state, await resolvedBy(second, name)]).toEqual(['published', '/ipfs/bafkqaalb'])
    const unpublished = await first.ipfs('key', 'gen', 'unpublished')
    expect((await box.try(['name', 'resolve', unpublished, ...attach])).stderr).toContain('it has no record')
  })

  const FORMATS = ['libp2p-protobuf-cleartext', 'pem-pkcs8-cleartext']
  test.each([
    ['ed25519', FORMATS[0]],
    ['ed25519', FORMATS[1]],
    ['rsa', FORMATS[0]],
    ['rsa', FORMATS[1]],
    ['secp256k1', FORMATS[0]],
  ])('a key of type %s moves both ways as %s, and goes on from its last record', async (type, format) => {
    const box = sandbox()
    const label = `${type}-${format}`
    const name = await first.ipfs('key', 'gen', '--type', type, label)
    await first.ipfs('name', 'publish', '--key', label, '--sequence=7', '--ttl=0s', '/ipfs/bafkqaalb')
    for (const flags of [
      ['--kubo', second.rpcUrl],
      ['--gateway', second.gatewayUrl],
    ]) {
      expect(await sandbox().cidfs('name', 'resolve', name, ...flags)).toBe('/ipfs/bafkqaalb')
    }

    await first.ipfs('key', 'export', '--format', format, '-o', box.path('in.key'), label)
    expect(await box.cidfs('key', 'import', 'site', 'in.key')).toBe(name)
    const published = await box.cidfs('name', 'publish', 'bafkqaalc', '--key', 'site', '--json', '--kubo', first.dir)
    expect(JSON.parse(published)).toMatchObject({ state: 'published', sequence: '8' })
    expect(await resolvedBy(second, name)).toBe('/ipfs/bafkqaalc')

    const ours = await box.cidfs('key', 'gen', 'ours', '--type', type)
    await box.cidfs('key', 'export', 'ours', '--format', format, '-o', 'out.key')
    expect(await second.ipfs('key', 'import', '--format', format, label, box.path('out.key'))).toBe(ours)
    expect(await box.sh('stat -c %a out.key repo/keys/* | sort -u')).toBe('600')
  })
})

describe('with a Kubo that runs offline', () => {
  const kubo = sharedKubo({}, '--offline')

  test('a name is published to it, and resolved from it', async () => {
    const box = sandbox()
    const cid = await box.sh('mkdir site; echo page > site/index.html; cidfs add site')
    const { name, state } = JSON.parse(await box.cidfs('name', 'publish', cid, '--json', '--kubo', kubo.dir))
    expect([state, await kubo.ipfs('cat', `/ipns/${name}/index.html`)]).toEqual(['published', 'page'])
    expect(await sandbox().cidfs('name', 'resolve', name, '--kubo', kubo.dir)).toBe(`/ipfs/${cid}`)
  })
})
