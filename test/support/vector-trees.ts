// Makes on disk the trees that cids.json and attribs.json describe.
import { execFileSync } from 'node:child_process'
import { createCipheriv, createHash } from 'node:crypto'
import * as fs from 'node:fs'
import { join } from 'node:path'
import { hasVectors, VECTORS } from './requirements.js'

const MiB = 1024 * 1024

export const readVectors = (name, otherwise = []) =>
  hasVectors() ? JSON.parse(fs.readFileSync(join(VECTORS, name), 'utf8')) : otherwise

/** Returns a function that gives the next bytes of a seed's keystream. */
export function keystream(seed) {
  const cipher = createCipheriv('chacha20', createHash('sha256').update(seed).digest(), Buffer.alloc(16))
  return (length) => cipher.update(Buffer.alloc(length))
}

/** A config file that gives a vector's profile and options. */
export function configFor({ profile, options = {} }) {
  const Import = {
    CidVersion: profile === 'unixfs-v0-2015' ? 0 : 1,
    UnixFSRawLeaves: options.rawLeaves,
    UnixFSFileMaxLinks: options.maxLinks,
    UnixFSHAMTDirectorySizeThreshold: options.hamtThreshold,
  }
  return JSON.stringify({ Import })
}

export function entriesOf({ entries = {}, numbered, randomNames }) {
  if (numbered) {
    const { from, to, prefix, pad } = numbered
    const numbers = Array.from({ length: to - from + 1 }, (_, index) => from + index)
    return numbers.map((i) => [prefix + String(i).padStart(pad, '0'), { type: 'file', text: `${i}\n` }])
  }
  if (!randomNames) return Object.entries(entries)
  const { seed, count, nameLength, lastNameLength, alphabet, text } = randomNames
  const next = keystream(seed)
  return Array.from({ length: count }, (_, index) => {
    const bytes = [...next(index === count - 1 ? lastNameLength : nameLength)]
    return [bytes.map((byte) => alphabet[byte % alphabet.length]).join(''), { type: 'file', text }]
  })
}

function writeKeystream(path, { seed, size }) {
  const next = keystream(seed)
  const fd = fs.openSync(path, 'w')
  for (let left = size; left > 0; left -= MiB) fs.writeFileSync(fd, next(Math.min(left, MiB)))
  fs.closeSync(fd)
}

/** Owners and devices need root. */
export function makeTree(path, input) {
  const { type, uid, gid, mode, mtime, xattrs = {} } = input
  if (type === 'directory') {
    fs.mkdirSync(path)
    for (const [name, child] of entriesOf(input)) makeTree(join(path, name), child)
  } else if (type === 'symlink') fs.symlinkSync(input.target, path)
  else if (type === 'fifo') execFileSync('mkfifo', [path])
  else if (type !== 'file') execFileSync('mknod', [path, type[0], String(input.major), String(input.minor)])
  else if (input.chacha20) writeKeystream(path, input.chacha20)
  else fs.writeFileSync(path, input.text.repeat(input.repeat ?? 1))

  for (const [name, value] of Object.entries(xattrs)) execFileSync('setfattr', ['-n', name, '-v', value, path])
  if (uid !== undefined) fs.lchownSync(path, uid, gid)
  if (mode !== undefined) fs.chmodSync(path, mode)
  if (mtime) execFileSync('touch', ['-h', '-d', `@${mtime.secs}.${String(mtime.nsecs).padStart(9, '0')}`, path])
}
