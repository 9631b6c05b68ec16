import { gzipSync } from 'node:zlib'
import { expect, test } from 'vitest'
import { mediaTypeByName, SNIFF_BYTES, sniffMediaType } from '../../src/attribs/guess-media-type.js'

test.each([
  ['style.css', 'text/css'],
  ['PAGE.HTML', 'text/html'],
  ['saved.mhtml', 'message/rfc822'],
  ['a.b.xhtml', 'application/xhtml+xml'],
  ['logo.svg', 'image/svg+xml'],
  ['html', undefined],
  ['.html', undefined],
  ['notes.', undefined],
  ['a.constructor', undefined],
])('by name, %s is %s', async (name, type) => expect(await mediaTypeByName(name)).toBe(type))

const records = Array.from({ length: 500 }, (_, id) => ({ id, name: 'a "b" é', ok: true, less: -1.5e3 }))
const longJson = JSON.stringify(records, null, 1)

test.each([
  ['an empty file', '', 'text/plain'],
  ['UTF-8 text', 'grüße\n', 'text/plain'],
  ['Latin-1 text', Buffer.from('grüße\n', 'latin1'), 'text/plain'],
  ['UTF-16 text', Buffer.from('\ufeffhello', 'utf16le'), 'text/plain'],
  ['text that starts like a bitmap', 'BMW and other makes\n', 'text/plain'],
  ['HTML after a BOM and a comment', '\ufeff\r\n<!-- a > b -->\r\n<!DOCTYPE html><p>', 'text/html'],
  ['SVG after a prologue', '<?xml version="1.0"?>\n<!DOCTYPE svg PUBLIC "a" "b">\n<svg xmlns="">', 'image/svg+xml'],
  ['XHTML', '<?xml version="1.0"?><html xmlns="http://www.w3.org/1999/xhtml">', 'application/xhtml+xml'],
  ['other XML', '<?xml version="1.0"?><table>', 'application/xml'],
  ['JSON', '{"a": [1]}\n', 'application/json'],
  ['an INI file', '[core]\na = 1\n', 'text/plain'],
  ['a long log', '[12:00] started\n'.repeat(500), 'text/plain'],
  ['a PDF', '%PDF-1.7\n', 'application/pdf'],
  ['gzip', gzipSync('hello'), 'application/gzip'],
  ['unknown bytes', Buffer.from([1, 2, 3, 0]), 'application/octet-stream'],
])('%s is sniffed', async (_, content, type) => {
  expect(await sniffMediaType(Buffer.from(content).subarray(0, SNIFF_BYTES))).toBe(type)
})

test('long JSON is known wherever it is cut', async () => {
  for (let shift = 0; shift < 90; shift++) {
    const head = Buffer.from(' '.repeat(shift) + longJson).subarray(0, SNIFF_BYTES)
    expect(await sniffMediaType(head)).toBe('application/json')
  }
})
