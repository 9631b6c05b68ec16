import { expect, test } from 'vitest'
import { parseSwarmKey } from '../../src/peer/files.js'

const key = Buffer.alloc(32, 0x0a)
const plain = `/key/swarm/psk/1.0.0/\n/base16/\n${key.toString('hex')}`

test.each([
  ['with a final newline', Buffer.from(`${plain}\n`)],
  ['with a BOM and CRLF', Buffer.from(`\ufeff${plain.replaceAll('\n', '\r\n')}\r\n`)],
  ['in UTF-16', Buffer.from(`\ufeff${plain}`, 'utf16le')],
  ['in base 64', Buffer.from(`/key/swarm/psk/1.0.0/\n/base64/\n${key.toString('base64')}`)],
  ['in binary', Buffer.from(`/key/swarm/psk/1.0.0/\n/bin/\n${key}`)],
])('a swarm.key %s is read', (_, file) => expect(String(parseSwarmKey(file))).toBe(plain))

test.each(['', plain.slice(0, -2), plain.replace('1.0.0', '2.0.0')])('the swarm.key %j is refused', (text) => {
  expect(() => parseSwarmKey(Buffer.from(text))).toThrow('three lines')
})
