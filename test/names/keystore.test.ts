import { generateKeyPairSync } from 'node:crypto'
import { readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { generateKey, KEY_TYPES, keyToPem, nameOfKey, parseKey } from '../../src/names/key-format.js'
import { Keystore } from '../../src/names/keystore.js'
import { signRecord, verifyRecord } from '../../src/names/record.js'
import { temporaryDirectory } from '../remote/mocks.js'

test.each(KEY_TYPES)('a key of type %s survives both formats, and signs for its name', async (type) => {
  const key = generateKey(type)
  const pem = keyToPem(key)
  const saved = [key, Buffer.from(pem), Buffer.from(`\ufeff${pem.replaceAll('\n', '\r\n')}`, 'utf16le')]
  expect(saved.map(parseKey)).toEqual([key, key, key])
  const { bytes } = await signRecord(key, '/ipfs/bafkqaalb', 3n, { lifetimeMs: 60_000, ttlMs: 5 })
  expect(await verifyRecord(await nameOfKey(key), bytes)).toMatchObject({ sequence: 3n, ttlMs: 5 })
})

test('what is not a sound key is refused', () => {
  const key = generateKey('ed25519')
  const flipped = Buffer.from(key.map((byte, at) => (at === 10 ? byte ^ 1 : byte)))
  for (const bytes of [Buffer.alloc(0), Buffer.from('words'), key.subarray(0, 40), flipped]) {
    expect(() => parseKey(bytes)).toThrow('not an unencrypted private key')
  }
  const weak = generateKeyPairSync('rsa', { modulusLength: 1024 }).privateKey.export({ type: 'pkcs8', format: 'pem' })
  expect(() => parseKey(Buffer.from(weak))).toThrow('2048 to 8192')
})

test('the default key is made once, on first need, with mode 0600', async () => {
  const dir = temporaryDirectory()
  expect([new Keystore(dir).labels(), readdirSync(dir)]).toEqual([['local'], []])
  const [first, second] = await Promise.all([dir, dir].map((each) => new Keystore(each).describe('local')))
  expect(first).toEqual(second)
  expect([readdirSync(dir), statSync(join(dir, 'local')).mode & 0o777]).toEqual([['local'], 0o600])
})

test('a key is never replaced or held twice, and a label is never a path, a domain or a name', async () => {
  const keys = new Keystore(temporaryDirectory())
  const key = generateKey('ed25519')
  const { name } = await keys.add('site', key)
  await expect(keys.add('site', generateKey('ed25519'))).rejects.toThrow('there is a key site already')
  await expect(keys.add('twin', key)).rejects.toThrow('here already, as site')
  for (const label of ['', '../x', 'a.example', '-x', name]) {
    await expect(keys.add(label, generateKey('ed25519'))).rejects.toThrow('cannot be the label')
  }
  expect([await keys.find(name.toUpperCase()), await keys.privateKey('site')]).toEqual(['site', key])
})
