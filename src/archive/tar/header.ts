// The 512-byte header that v7, ustar, GNU and PAX archives share.
import { CidfsError } from '../../errors.js'
import type { Name } from '../../unixfs/name.js'

export const BLOCK_BYTES = 512
export const ZERO_BLOCK = Buffer.alloc(BLOCK_BYTES)

export type Span = readonly [offset: number, length: number]

export const At = {
  name: [0, 100],
  mode: [100, 8],
  uid: [108, 8],
  gid: [116, 8],
  size: [124, 12],
  mtime: [136, 12],
  checksum: [148, 8],
  flag: [156, 1],
  linkName: [157, 100],
  magic: [257, 6],
  version: [263, 2],
  major: [329, 8],
  minor: [337, 8],
  prefix: [345, 155],
  /** star keeps times at the end of the prefix, and says so here. */
  starPrefix: [345, 131],
  starMagic: [508, 4],
} as const satisfies Record<string, Span>

export const Flag = {
  oldFile: '',
  file: '0',
  hardLink: '1',
  symlink: '2',
  char: '3',
  block: '4',
  directory: '5',
  fifo: '6',
  contiguous: '7',
  pax: 'x',
  solarisPax: 'X',
  globalPax: 'g',
  longName: 'L',
  longLinkName: 'K',
  sparse: 'S',
  dumpDirectory: 'D',
  volumeLabel: 'V',
  continuation: 'M',
} as const

export const USTAR = { magic: 'ustar', version: '00' }
const SPACE = 0x20
const BINARY = 0x80
const NEGATIVE = 0x40

export const paddingAfter = (size: number): number => (BLOCK_BYTES - (size % BLOCK_BYTES)) % BLOCK_BYTES

export const malformedTar = (reason: string): CidfsError => new CidfsError('EIO', `the archive is damaged: ${reason}`)

/** Up to the first NUL. */
export function textAt(block: Buffer, [offset, length]: Span): Name {
  let end = offset
  while (end < offset + length && block[end] !== 0) end++
  return block.toString('latin1', offset, end)
}

/** Octal, or GNU's two's complement for what does not fit. NaN for anything else. */
function parseNumber(block: Buffer, [offset, length]: Span): number {
  const first = block[offset] as number
  if (first & BINARY) {
    const value = BigInt(`0x${block.toString('hex', offset, offset + length)}`)
    return Number(first & NEGATIVE ? BigInt.asIntN(8 * length, value) : BigInt.asUintN(8 * length - 1, value))
  }
  const digits = /^[ \0]*([0-7]*)(?: *\0| *$)/.exec(block.toString('latin1', offset, offset + length))?.[1]
  return digits === undefined ? Number.NaN : Number.parseInt(digits || '0', 8)
}

export function numberAt(block: Buffer, span: Span): number {
  const value = parseNumber(block, span)
  if (Number.isNaN(value)) throw malformedTar('a number in a header is not octal')
  return value
}

/** Writes octal if it fits, and otherwise two's complement. */
export function setNumber(block: Buffer, [offset, length]: Span, value: number): void {
  if (fitsOctal([offset, length], value)) block.write(value.toString(8).padStart(length - 1, '0'), offset, 'latin1')
  else {
    const hex = BigInt.asUintN(8 * length, BigInt(value)).toString(16)
    block.write(hex.padStart(2 * length, '0'), offset, 'hex')
    block[offset] = (block[offset] as number) | BINARY
  }
}

export const fitsOctal = ([, length]: Span, value: number): boolean => value >= 0 && value < 8 ** (length - 1)

/** Some old writers summed signed bytes. */
function checksums(block: Buffer): [unsigned: number, signed: number] {
  const [offset, length] = At.checksum
  let sum = 0
  let high = 0
  for (let at = 0; at < BLOCK_BYTES; at++) {
    const byte = at >= offset && at < offset + length ? SPACE : (block[at] as number)
    sum += byte
    high += byte >> 7
  }
  return [sum, sum - 256 * high]
}

export const isHeader = (block: Buffer): boolean =>
  block.length === BLOCK_BYTES && checksums(block).includes(parseNumber(block, At.checksum))

/** Whether less than a block could be a header that was cut off: a name, NULs, and then an octal mode. */
export const startsLikeHeader = (bytes: Buffer): boolean =>
  /^(?:[^\0]+\0+|[^\0]{100})(?:[ 0-7]{3}|$)/.test(bytes.toString('latin1', 0, At.uid[0]))

export function setChecksum(block: Buffer): void {
  block.write(`${checksums(block)[0].toString(8).padStart(6, '0')}\0 `, At.checksum[0], 'latin1')
}

/** GNU's own format has other fields where ustar has the prefix, and a space in its magic. */
export function nameIn(block: Buffer): Name {
  const name = textAt(block, At.name)
  if (textAt(block, At.magic) !== USTAR.magic) return name
  const prefix = textAt(block, textAt(block, At.starMagic) === 'tar' ? At.starPrefix : At.prefix)
  return prefix === '' ? name : `${prefix}/${name}`
}
