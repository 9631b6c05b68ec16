import { closeSync, openSync, readSync } from 'node:fs'
import { CidfsError, during, errnoOf } from '../errors.js'

const MAX_FILE_BYTES = 4 * 1024 * 1024
const MAX_DEPTH = 64

/** A config file's JSON, unchecked. */
export type Document = Record<string, unknown>

export const isSection = (value: unknown): value is Document =>
  typeof value === 'object' && value !== null && !Array.isArray(value)

/** The field that stands for `name`. Kubo matches names without regard to case. */
export function fieldFor(section: Document, name: string): string | undefined {
  if (Object.hasOwn(section, name)) return name
  return Object.keys(section).find((field) => field.toLowerCase() === name.toLowerCase())
}

/** The value at a path of field names. Undefined if it is absent, or if something above it is not an object. */
export function valueAt(document: Document, path: readonly string[]): unknown {
  let value: unknown = document
  for (const name of path) {
    const field = isSection(value) ? fieldFor(value, name) : undefined
    if (field === undefined) return undefined
    value = (value as Document)[field]
  }
  return value
}

/** A missing file is an empty document if it is `optional`. */
export function readDocument(path: string, { optional }: { optional: boolean }): Document {
  try {
    return parse(decode(readBounded(path)))
  } catch (error) {
    if (optional && ['ENOENT', 'ENOTDIR'].includes(errnoOf(error))) return {}
    throw during(`cannot read the config file ${path}`, error)
  }
}

// The size is found by reading, since the path may be a pipe.
function readBounded(path: string): Buffer {
  const fd = openSync(path, 'r')
  try {
    const bytes = Buffer.allocUnsafe(MAX_FILE_BYTES + 1)
    for (let length = 0; length < bytes.length; ) {
      const count = readSync(fd, bytes, length, bytes.length - length, null)
      if (count === 0) return bytes.subarray(0, length)
      length += count
    }
    throw new CidfsError('EFBIG', 'it is larger than 4 MiB')
  } finally {
    closeSync(fd)
  }
}

function decode(bytes: Buffer): string {
  // JSON starts with an ASCII character, so a zero byte gives UTF-16 away even without a byte-order mark.
  const isBigEndian = bytes[0] === 0xfe || bytes[0] === 0
  const encoding = isBigEndian ? 'utf-16be' : bytes[0] === 0xff || bytes[1] === 0 ? 'utf-16le' : 'utf-8'
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes).replace(/^\ufeff+/, '')
  } catch {
    const text = new TextDecoder(encoding).decode(bytes)
    throw new CidfsError('EINVAL', `${place(text, text.indexOf('\ufffd'))} is not ${encoding}; save the file as UTF-8`)
  }
}

function parse(text: string): Document {
  // A failed export leaves such a file, and the defaults would contact hosts that the real one rules out.
  if (text.trim() === '') throw new CidfsError('EINVAL', 'it is empty; write {} in it for the defaults')
  let value: unknown
  try {
    value = JSON.parse(text)
  } catch {
    // The parser's own message quotes the file, which may hold secrets.
    const at = firstBadCharacter(text)
    const fault = at < text.length ? `at ${place(text, at)}${hintFor(text, at)}` : 'because it ends too soon'
    throw new CidfsError('EINVAL', `it is not valid JSON ${fault}`)
  }
  if (!isSection(value)) throw new CidfsError('EINVAL', 'it must hold a JSON object')
  if (isDeeperThan(value, MAX_DEPTH)) throw new CidfsError('EINVAL', `it nests deeper than ${MAX_DEPTH} levels`)
  return value
}

function isDeeperThan(value: unknown, depth: number): boolean {
  if (typeof value !== 'object' || value === null) return false
  return depth === 0 || Object.values(value).some((child) => isDeeperThan(child, depth - 1))
}

/** Bisects for the longest prefix that could still become JSON, since not every parser message gives a position. */
function firstBadCharacter(text: string): number {
  let good = 0
  for (let bad = text.length + 1; bad - good > 1; ) {
    const middle = (good + bad) >> 1
    if (couldBecomeJson(text.slice(0, middle))) good = middle
    else bad = middle
  }
  return good
}

function couldBecomeJson(prefix: string): boolean {
  try {
    JSON.parse(prefix)
    return true
  } catch (error) {
    const { message } = error as SyntaxError
    const position = /at position (\d+)(?: \(.*\))?$/.exec(message)?.[1]
    return message.startsWith('Unexpected end') || Number(position) >= prefix.length
  }
}

function hintFor(text: string, at: number): string {
  const character = text[at] as string
  if ('/#'.includes(character)) return ': comments are not allowed'
  if ('}]'.includes(character) && text.slice(0, at).trimEnd().endsWith(',')) return ': remove the comma before it'
  if (`'“”‘’`.includes(character)) return ': use straight double quotes'
  if (character === '`') return ': remove the Markdown fence'
  const word = /^(NaN|Infinity|True|False|None|undefined)\b/.exec(text.slice(at, at + 10))?.[1]
  if (word !== undefined) return `: JSON has no ${word}; write a number, true, false or null`
  return character === '\u00a0' ? ': replace the no-break space' : ''
}

function place(text: string, at: number): string {
  const lines = text.slice(0, at).split(/\r\n|\r|\n/)
  return `line ${lines.length}, column ${(lines.at(-1) as string).length + 1}`
}
