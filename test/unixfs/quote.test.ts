import { expect, test } from 'vitest'
import { nameFromText } from '../../src/unixfs/name.js'
import { quoteIfOdd } from '../../src/unixfs/quote.js'

test.each([
  [nameFromText('plain näme 名.txt'), 'plain näme 名.txt'],
  ['a\tb\nc', '"a\\tb\\nc"'],
  ['"\\', '"\\"\\\\"'],
  ['\x1b[2J', '"\\033[2J"'],
  [nameFromText('é\u009b\u202e'), '"é\\302\\233\\342\\200\\256"'],
  ['caf\xe9\n', '"caf\\351\\n"'],
])('%j is printed as %s', (name, printed) => expect(quoteIfOdd(name)).toBe(printed))
