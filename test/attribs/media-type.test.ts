import { expect, test } from 'vitest'
import { isMediaType } from '../../src/attribs/media-type.js'

test.each([
  'text/css',
  'application/xhtml+xml',
  'application/vnd.ipld.car;version=1',
  'Text/HTML; charset=UTF-8',
  'multipart/related; type="text/html"; boundary="--a \\"b\\""',
])('%s is a media type', (text) => expect(isMediaType(text)).toBe(true))

test.each([
  '',
  'css',
  'text/',
  '*/*',
  'text/css/3',
  'text/css, text/html',
  'text/css\n',
  'text/css\r\nSet-Cookie: a=b',
  'text/css; a="\r\n"',
  'text/css; charset',
  'text/css; a="b',
  'text/cäs',
  '<b>/</b>',
  `text/css; a=${'b'.repeat(1024)}`,
])('%j is not a media type', (text) => expect(isMediaType(text)).toBe(false))
