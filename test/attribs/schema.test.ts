import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { changeXattr } from '../../src/attribs/posix-rules.js'
import { changeAttributes, showAttributes, storeAttributes } from '../../src/attribs/schema.js'
import { USER } from '../support/memory.js'

const lens = (schema) => ({ schema, user: USER })
const MTIME = { secs: 5, nsecs: 6 }

describe('schemas', () => {
  test('maximal shows whatever it stored', () => {
    const attributes = fc.record({
      type: fc.constantFrom('file', 'directory', 'fifo', 'socket', 'char', 'block'),
      mode: fc.nat(0o7777),
      uid: fc.nat(),
      gid: fc.nat(),
      mtime: fc.constant(MTIME),
    })
    const property = fc.property(attributes, (given) => {
      const storedType = given.type === 'directory' ? 'directory' : 'file'
      expect(showAttributes(lens('maximal'), storedType, storeAttributes('maximal', given))).toMatchObject(given)
    })
    fc.assert(property, { seed: 6 })
  })

  test.each(['minimal', 'common', 'maximal'])(
    "%s reads absent attributes as the mounting user's defaults",
    (schema) => {
      const defaults = { ...USER, mtime: { secs: 0, nsecs: 0 } }
      expect(showAttributes(lens(schema), 'file', {})).toMatchObject({ ...defaults, mode: 0o644 })
      expect(showAttributes(lens(schema), 'directory', {})).toMatchObject({ ...defaults, mode: 0o755 })
    },
  )

  test('minimal keeps the executable bit alone, and leaves no trace of taking it away', () => {
    const change = (stored, mode) => changeAttributes(lens('minimal'), 'file', stored, { mode, uid: 9, mtime: MTIME })
    expect(change({}, 0o600)).toEqual({})
    expect(change({}, 0o4700)).toEqual({ mode: 0o755 })
    expect(change({ mode: 0o755 }, 0o611)).toEqual({})
  })

  test('chmod keeps the upper mode bits and unknown fields', () => {
    const stored = { mode: 0x8000_0000 + 0o644, unknown: 'u', posix: { uid: 1, gid: 2, unknown: 'p' }, mtime: MTIME }
    const changed = changeAttributes(lens('common'), 'file', stored, { mode: 0o600 })
    expect(changed).toEqual({ ...stored, mode: 0x8000_0000 + 0o600 })
  })

  test('an extended attribute holds 64 KiB, and a node 256 KiB', () => {
    const set = (stored, name, length) =>
      changeXattr(lens('common'), 'file', stored, `user.${name}`, 'x'.repeat(length))
    expect(() => set({}, 'a', 65_537)).toThrow('limit of 64 KiB')
    const three = ['a', 'b', 'c'].reduce((stored, name) => set(stored, name, 65_536), {})
    expect(set(three, 'd', 65_536 - 4 * 'user.a'.length).posix.xattrs.size).toBe(4)
    expect(() => set(three, 'd', 65_536)).toThrow('limit of 256 KiB')
  })
})
