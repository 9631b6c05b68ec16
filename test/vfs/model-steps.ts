// Random steps for a model test, and the choices that they make.
import fc from 'fast-check'
import { expect } from 'vitest'

export const SEED = Number(process.env.CIDFS_MODEL_SEED ?? 7)

/** Files are three levels deep at 150 bytes, and directories sharded at three entries. */
export const Import = {
  UnixFSChunker: 'size-16',
  UnixFSFileMaxLinks: 3,
  UnixFSHAMTDirectorySizeThreshold: 130,
  UnixFSHAMTDirectoryMaxFanout: 8,
}

// Most choices pick among what exists when the step runs, so that most steps succeed.
const pick = fc.nat(1000)
const position = fc.oneof(
  fc.nat(200),
  fc.nat(12).map((chunk) => chunk * 16),
)
const step = (weight, name, ...values) => ({ weight, arbitrary: fc.tuple(fc.constant(name), ...values) })
const STEP = fc.oneof(
  step(4, 'mkdir', pick),
  step(1, 'symlink', pick),
  step(4, 'link', pick, pick),
  step(2, 'unlink', pick),
  step(1, 'rmdir', pick),
  step(6, 'rename', pick, pick),
  step(7, 'open', pick),
  step(3, 'close', pick),
  step(9, 'write', pick, position, fc.uint8Array({ minLength: 1, maxLength: 70, size: 'max' })),
  step(2, 'truncate', pick, position),
  step(1, 'chmod', pick, fc.constantFrom(0o600, 0o755, 0o640)),
  step(3, 'copy', pick, pick, position, position, position),
  step(3, 'forget'),
  step(1, 'graft', pick, pick),
  step(1, 'removeTree', pick),
  step(1, 'snapshot'),
  step(1, 'restore', pick),
  step(5, 'save', fc.constantFrom('sync', 'sync', 'handOver', 'checkpoint', 'commit', 'recordVersion'), fc.boolean()),
  step(2, 'fold', pick, fc.boolean()),
  step(1, 'collect', fc.constantFrom(undefined, { bytes: 3000, spareBytes: 500, cacheOnly: false }), fc.boolean()),
  step(2, 'crash', fc.constantFrom('kill', 'power', 'torn'), pick),
  step(1, 'remount'),
  step(1, 'compare'),
)

export const STEPS = fc.array(STEP, { minLength: 1, maxLength: 200, size: 'max' })

export const choose = (list, number) => list[number % list.length]

/** The paths that a step's numbers stand for. */
function pathsIn(plain) {
  const directories = () => plain.describe().filter(({ content }) => content === undefined)
  return {
    existing: (number) => choose(plain.describe().slice(1), number)?.path ?? ['a'],
    somewhere: (number) => [...choose(directories(), Math.floor(number / 7)).path, choose('abcdefg', number)],
  }
}

/** The steps that are made on both sides alike. `open` holds each open file's pair of handles. */
export function stepsOnBoth(plain, ours) {
  const open = []
  const { existing, somewhere } = pathsIn(plain)
  /** Both succeed or both fail. */
  const both = async (name, ...args) => {
    const expected = await Promise.allSettled([(async () => plain[name](...args))()])
    const actual = await Promise.allSettled([(async () => ours[name](...args))()])
    expect(actual[0].status, `${name} ${actual[0].reason?.stack ?? expected[0].reason}`).toBe(expected[0].status)
    return actual[0].status === 'fulfilled' ? [expected[0].value, actual[0].value] : undefined
  }
  const onFile = async (name, files, ...args) => {
    plain[name](...files.map(([fd]) => fd), ...args)
    await ours[name](...files.map(([, handle]) => handle), ...args)
  }
  const compare = async () => {
    for (const [fd, handle] of open) expect(await ours.read(handle)).toEqual(plain.read(fd))
    expect(await ours.describe()).toEqual(plain.describe())
  }
  const closeAll = async () => {
    for (const file of open.splice(0)) await onFile('close', [file])
  }
  const actions = {
    mkdir: (to) => both('mkdir', somewhere(to)),
    symlink: (to) => both('symlink', somewhere(to)),
    link: (from, to) => both('link', existing(from), somewhere(to)),
    unlink: (at) => both('unlink', existing(at)),
    rmdir: (at) => both('rmdir', existing(at)),
    rename: (from, to) => both('rename', existing(from), somewhere(to)),
    open: async (at) => open.push(...[await both('open', at % 2 ? existing(at >> 1) : somewhere(at))].filter(Boolean)),
    close: (at) => open.length && onFile('close', open.splice(at % open.length, 1)),
    write: (at, offset, bytes) => open.length && onFile('write', [choose(open, at)], offset, Buffer.from(bytes)),
    truncate: (at, size) => open.length && onFile('truncate', [choose(open, at)], size),
    chmod: (at, mode) => open.length && onFile('chmod', [choose(open, at)], mode),
    copy: (from, to, ...range) => open.length && onFile('copy', [choose(open, from), choose(open, to)], ...range),
    graft: (from, to) => plain.describe().length < 60 && both('graft', existing(from), somewhere(to)),
    removeTree: (at) => both('removeTree', existing(at)),
    compare,
  }
  return { open, both, compare, closeAll, actions }
}
