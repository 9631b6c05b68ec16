// Programs that write until the mount dies, and remember what fsync acknowledged.
// `work` runs one turn. `verify` runs on the next mount, and takes up what it finds there.
import * as fs from 'node:fs/promises'
import { join } from 'node:path'
import { expect } from 'vitest'
import { keystream } from '../support/vector-trees.js'

const PAGE = 4096
const contentOf = (label, length) => keystream(label)(length)

async function withFile(path, flags, use) {
  const file = await fs.open(path, flags)
  try {
    return await use(file)
  } finally {
    await file.close()
  }
}

const readOrEmpty = (path) =>
  fs.readFile(path).catch((error) => (error.code === 'ENOENT' ? Buffer.alloc(0) : Promise.reject(error)))
const syncDirectory = (path) => withFile(path, 'r', (directory) => directory.sync())

/** Appends to a log, which must always be a prefix of one stream. */
function appender(path, random) {
  let length = 0
  let acknowledged = 0
  return {
    work: () =>
      withFile(path, 'a', async (file) => {
        const end = length + 1 + random(3000)
        await file.appendFile(contentOf('log', end).subarray(length))
        length = end
        await file.sync()
        acknowledged = end
      }),
    async verify() {
      const log = await readOrEmpty(path)
      expect(log.length).toBeGreaterThanOrEqual(acknowledged)
      expect(log.equals(contentOf('log', log.length))).toBe(true)
      length = acknowledged = log.length
    },
  }
}

/** Saves as editors do. The document must always be one whole version. */
function replacer(directory) {
  const path = join(directory, 'document')
  const versionOf = (number) =>
    Buffer.concat([Buffer.from(`${number}\n`), contentOf(`v${number}`, (number * 377_777) % 2_500_000)])
  let version = 0
  let acknowledged = 0
  return {
    async work() {
      await fs.writeFile(`${path}.new`, versionOf(++version))
      await fs.rename(`${path}.new`, path)
      await syncDirectory(directory)
      acknowledged = version
    },
    async verify() {
      const document = await readOrEmpty(path)
      const found = Number.parseInt(document.toString('latin1', 0, 12), 10) || 0
      expect(found).toBeGreaterThanOrEqual(acknowledged)
      if (found > 0) expect(document.equals(versionOf(found))).toBe(true)
      version = acknowledged = found
    },
  }
}

/** Overwrites pages, as a database does. Each must hold its acknowledged bytes, or those on their way. */
function pager(path, random) {
  const acknowledged = Buffer.alloc(700 * PAGE)
  let unsure = new Map()
  return {
    work: () =>
      withFile(path, fs.constants.O_RDWR | fs.constants.O_CREAT, async (file) => {
        const pages = Array.from({ length: 4 }, () => [random(700) * PAGE, contentOf(`p${random(2 ** 30)}`, PAGE)])
        unsure = new Map(pages)
        for (const [at, bytes] of unsure) await file.write(bytes, 0, PAGE, at)
        await file.datasync()
        for (const [at, bytes] of unsure) bytes.copy(acknowledged, at)
      }),
    async verify() {
      const found = Buffer.concat([await readOrEmpty(path)], acknowledged.length)
      for (const [at, bytes] of unsure) if (bytes.equals(found.subarray(at, at + PAGE))) bytes.copy(acknowledged, at)
      expect(found.equals(acknowledged)).toBe(true)
    },
  }
}

/** Makes a directory with a hard link, moves it, and deletes an old one. */
function shuffler(directory) {
  const KEPT = 5
  let number = 0
  let acknowledged = 0
  return {
    async work() {
      const made = join(directory, `tmp${++number}`)
      await fs.mkdir(join(made, 'inner'), { recursive: true })
      await fs.writeFile(join(made, 'a'), contentOf(`d${number}`, 9000))
      await fs.link(join(made, 'a'), join(made, 'inner/b'))
      await fs.rename(made, join(directory, `done${number}`))
      await syncDirectory(directory)
      acknowledged = number
      const old = (await fs.readdir(directory)).filter(
        (name) => Number(/^(?:tmp|done)(\d+)$/.exec(name)?.[1]) < number - KEPT,
      )
      for (const name of old) await fs.rm(join(directory, name), { recursive: true })
    },
    async verify() {
      if (acknowledged === 0) return
      const path = join(directory, `done${acknowledged}`, 'inner/b')
      expect((await fs.readFile(path)).equals(contentOf(`d${acknowledged}`, 9000))).toBe(true)
      expect((await fs.stat(path)).nlink).toBe(2)
    },
  }
}

export const workload = (directory, random) => [
  appender(join(directory, 'log'), random),
  replacer(directory),
  pager(join(directory, 'pages'), random),
  shuffler(directory),
]
