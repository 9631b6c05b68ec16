import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { afterAll, afterEach, describe, expect, test, vi } from 'vitest'
import { loadSettings, settingsOf } from '../../src/config/load.js'
import { PROFILES } from '../../src/config/settings.js'
import { parseDuration, parseSize } from '../../src/config/units.js'

const dir = mkdtempSync(join(tmpdir(), 'cidfs-config-'))
afterAll(() => rmSync(dir, { recursive: true }))
afterEach(() => vi.unstubAllEnvs())

function load(content) {
  writeFileSync(join(dir, 'config'), content)
  return loadSettings(dir, {})
}
const urls = (endpoints) => endpoints.map(({ url }) => url)

describe('units', () => {
  test.each([
    ['1d2h4m40.01s', 93_880_010],
    ['1.5h', 5_400_000],
    ['0', 0],
    ['1500us', 1.5],
    ['5', undefined],
    ['-1s', undefined],
    ['1h 5m', undefined],
    ['999999d', undefined],
  ])('the duration %s is %s ms', (text, ms) => expect(parseDuration(text)).toBe(ms))

  test.each([
    ['10GB', 10e9],
    ['256KiB', 262144],
    ['1.5 mib', 1572864],
    ['1,000kB', 1e6],
    ['42', 42],
    ['1,5GB', undefined],
    ['GB', undefined],
  ])('the size %s is %s bytes', (text, bytes) => expect(parseSize(text)).toBe(bytes))
})

describe('the file', () => {
  const text = '{\n  "Mounts": { "MFS": "/mnt/café" }\n}\n'
  test.each([
    ['a BOM', Buffer.from(`\ufeff${text}`)],
    ['CRLF', Buffer.from(text.replaceAll('\n', '\r\n'))],
    ['UTF-16LE', Buffer.from(`\ufeff${text}`, 'utf16le')],
    ['UTF-16BE', Buffer.from(`\ufeff${text}`, 'utf16le').swap16()],
    ['UTF-16 without a BOM', Buffer.from(text, 'utf16le')],
    ['names in another case', Buffer.from(text.toLowerCase())],
  ])('reads the same with %s', (_, bytes) => expect(load(bytes).mounts.mfs).toBe('/mnt/café'))

  test.each([
    [Buffer.from(text, 'latin1'), 'line 2, column 31 is not utf-8'],
    ['{\n"a": 1,\n}', 'line 3, column 1: remove the comma'],
    ['{\n  // why\n}', 'line 2, column 3: comments are not allowed'],
    ['{"Key": hunter2}', /JSON at line 1, column 9$/],
    ['{"a": [', 'ends too soon'],
    ['```json\n{}\n```', 'line 1, column 1: remove the Markdown fence'],
    ['{"a": NaN}', 'column 7: JSON has no NaN'],
    ['{"Import": {"CidVersion": "0"}}', 'Import.CidVersion must be 0 or 1, without quotes, not "0"'],
    ['\r\n', 'it is empty; write {}'],
    ['[]', 'must hold a JSON object'],
    [`{"a":${'['.repeat(100)}${']'.repeat(100)}}`, 'deeper than 64'],
    [Buffer.alloc(5 << 20, ' '), 'larger than 4 MiB'],
  ])('is refused with the place and the cause (%#)', (content, message) => expect(() => load(content)).toThrow(message))

  test('may be absent from the repo, but not from --config', () => {
    expect(loadSettings(join(dir, 'none'), {}).profile).toEqual(PROFILES['unixfs-v1-2025'])
    expect(() => loadSettings(dir, { config: join(dir, 'none') })).toThrow('cannot read the config file')
  })
})

describe('values', () => {
  test('null, "" and "default" leave the default', () => {
    const document = { Ipns: { RecordLifetime: '', MaxCacheTTL: 'default', ResolveCacheSize: 0 }, Import: null }
    expect(settingsOf(document, {})).toEqual(settingsOf({}, {}))
  })

  test.each([
    [{ StoreMode: false, StoreMtime: false }, 'minimal'],
    [{ StoreMode: false, StoreMtime: null }, undefined],
    [{ StoreMode: false, StoreMtime: false, Attribs: 'maximal' }, 'maximal'],
  ])('Mounts %j choose the schema %s', (Mounts, schema) => expect(settingsOf({ Mounts }, {}).schema).toBe(schema))

  test('Import keys change the profile that the CID version picks', () => {
    const document = {
      Import: { CidVersion: 0, UnixFSChunker: 'size-1000' },
      Internal: { UnixFSShardingSizeThreshold: '1kB' },
    }
    const expected = { ...PROFILES['unixfs-v0-2015'], chunkSize: 1000, shardThreshold: 1000 }
    expect(settingsOf(document, {}).profile).toEqual(expected)
  })

  test.each([
    ['UnixFSChunker', 'rabin-1-2-3'],
    ['UnixFSChunker', 'size-2097152'],
    ['HashFunction', 'blake3'],
    ['UnixFSDAGLayout', 'trickle'],
    ['UnixFSDirectoryMaxLinks', 5],
    ['UnixFSFileMaxLinks', 1],
    ['UnixFSHAMTDirectoryMaxFanout', 100],
    ['UnixFSHAMTDirectorySizeEstimation', 'disabled'],
    ['UnixFSPBNodeFieldOrder', 'data-first'],
  ])('Import.%s %s is refused by name, unless --profile overrides it', (name, value) => {
    const document = { Import: { [name]: value } }
    expect(() => settingsOf(document, {})).toThrow(new RegExp(`^Import.${name} must be .*, not "?${value}`))
    expect(settingsOf(document, { profile: 'unixfs-v0-2015' }).profile).toEqual(PROFILES['unixfs-v0-2015'])
  })

  test('a bad secret is named and not shown', () => {
    const document = { Addresses: { API: 'http://a' }, API: { Authorizations: { me: { AuthSecret: 'odd:hunter2' } } } }
    expect(() => settingsOf(document, {})).toThrow(/^API.Authorizations.me.AuthSecret must be .*PASSWORD"$/)
  })
})

describe('remotes', () => {
  const network = (document, overrides = {}) => settingsOf(document, overrides).network

  test('the defaults are the local Kubo and several operators', () => {
    vi.stubEnv('IPFS_PATH', '/srv/kubo')
    expect(network({}).kubo).toMatchObject({ repoDir: '/srv/kubo', isDefault: true })
    expect(network({}).gateways.length).toBeGreaterThan(1)
  })

  test.each([
    [{ gateway: ['http://127.0.0.1:1/'] }, ['http://127.0.0.1:1'], undefined],
    [{ kubo: '/ip4/0.0.0.0/tcp/5001' }, [], 'http://127.0.0.1:5001'],
    [{ offline: true, kubo: 'http://a', gateway: ['http://b'] }, [], undefined],
  ])('%j replaces every default', (overrides, gateways, kubo) => {
    const settings = network({ Routing: { DelegatedRouters: ['auto'] } }, overrides)
    expect([urls(settings.gateways), settings.kubo?.endpoint?.url]).toEqual([gateways, kubo])
    expect(settings.kubo?.repoDir).toBeUndefined()
    expect(settings).toMatchObject({ providerRouters: [], nameRouters: [], publishers: [] })
  })

  test.each([{ Routing: { Type: 'none' } }, { AutoConf: { Enabled: false } }])('%j uses nothing public', (document) => {
    expect(network(document)).toMatchObject({ gateways: [], providerRouters: [], nameRouters: [], publishers: [] })
  })

  test('custom routing follows each method to its HTTP routers', () => {
    const Routers = {
      web: { Type: 'http', Parameters: { Endpoint: 'https://r.example' } },
      dht: { Type: 'dht', Parameters: { Mode: 'auto' } },
      all: { Type: 'parallel', Parameters: { Routers: ['dht', 'web', 'all'].map((RouterName) => ({ RouterName })) } },
    }
    const Methods = { 'find-providers': { RouterName: 'all' }, 'put-ipns': { RouterName: 'dht' } }
    const settings = network({ Routing: { Type: 'custom', Routers, Methods } })
    expect([urls(settings.providerRouters), settings.publishers]).toEqual([['https://r.example'], []])
  })

  test.each([
    ['/dns/k.example/tcp/443/tls/http', { url: 'https://k.example' }],
    ['/ip6/::1/tcp/5001', { url: 'http://[::1]:5001' }],
    ['localhost:5001', { url: 'http://localhost:5001' }],
    ['/unix/run/kubo.sock', { socketPath: '/run/kubo.sock' }],
    ['https://me:p%40ss@k.example/', { url: 'https://k.example', authorization: `Basic ${btoa('me:p@ss')}` }],
  ])('--kubo %s', (kubo, endpoint) => expect(network({}, { kubo }).kubo?.endpoint).toMatchObject(endpoint))

  test('--kubo takes a Kubo repo, and no other directory', () => {
    const kubo = join(dir, 'kubo')
    mkdirSync(kubo)
    expect(() => network({}, { kubo })).toThrow('--kubo must be')
    writeFileSync(join(kubo, 'datastore_spec'), '')
    expect(network({}, { kubo }).kubo).toMatchObject({ repoDir: kubo, isDefault: false })
  })

  test("a file's secret goes to that file's Kubo alone", () => {
    const document = {
      Addresses: { API: '/ip4/127.0.0.1/tcp/5001' },
      API: { Authorizations: { a: { AuthSecret: 'x' }, b: { AuthSecret: 'basic:u:p', AllowedPaths: ['/api/v0'] } } },
    }
    expect(network(document).kubo?.authorization).toBe(`Basic ${btoa('u:p')}`)
    expect(network(document, { kubo: 'http://other.example' }).kubo?.authorization).toBeUndefined()
  })
})
