import { base16 } from 'multiformats/bases/base16'
import { base36 } from 'multiformats/bases/base36'
import { base64 } from 'multiformats/bases/base64'
import { expect, test } from 'vitest'
import { parseCid, toCID } from '../../src/ipld/cid.js'
import { parsePath } from '../../src/unixfs/path.js'

const TEXT = 'bafybeiczsscdsbs7ffqz55asqdf3smv6klcw3gofszvwlyarci47bgf354'
const cid = parseCid(TEXT)

test.each([
  ...[base16, base36, base64].map((base) => [toCID(cid).toString(base), { namespace: 'ipfs', cid, names: [] }]),
  [`${TEXT}/a`, { namespace: 'ipfs', cid, names: ['a'] }],
  [`/ipfs/${TEXT}//a/./b/../%41/`, { namespace: 'ipfs', cid, names: ['a', '%41'] }],
  [`ipfs://${TEXT}/a%20%ff?x#y`, { namespace: 'ipfs', cid, names: ['a \xff'] }],
  ['ipns://example.org/é', { namespace: 'ipns', name: 'example.org', names: ['\xc3\xa9'] }],
  ['/mfs', { namespace: 'mfs', names: [] }],
])('%s is a path', (text, path) => expect(parsePath(text)).toEqual(path))

test.each([
  ['', /not an IPFS path/],
  ['/tmp/file', /not an IPFS path/],
  ['/ipfs/', /not an IPFS path/],
  [`/ipfs/${TEXT.slice(0, -2)}`, /not a valid CID/],
  ['/mfs/a/../..', /climbs out/],
])('%j is refused', (text, message) => expect(() => parsePath(text)).toThrow(message))
