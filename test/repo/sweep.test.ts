// Fails each call to the disk in turn, and crashes before each change to it. CIDFS_SWEEP=full runs every scenario,
// with every kind of failure and crash.
import { mkdtempSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest'
import { digestOf, FaultyDisk, writeImage } from '../support/faulty-disk.js'
import { IN_MEMORY, temporaryDirectory, whatIsBroken } from '../support/repo.js'
import { ModelMount } from '../vfs/model.js'
import { SCENARIOS } from './sweep-scenarios.js'

const IS_FULL = process.env.CIDFS_SWEEP === 'full'
const CRASHES = IS_FULL ? [['power'], ['kill'], ['torn', 0], ['torn', 1], ['torn', 2]] : [['power'], ['torn', 1]]
const FAILURES = IS_FULL
  ? [
      ['ENOSPC', 'once'],
      ['ENOSPC', 'from then on'],
      ['EIO', 'once'],
      ['EIO', 'from then on'],
    ]
  : [
      ['ENOSPC', 'from then on'],
      ['EIO', 'once'],
      ['EIO', 'from then on'],
    ]
const CONFIG = JSON.stringify({ Import: { UnixFSChunker: 'size-64', UnixFSFileMaxLinks: 3 } })
const OPTIONS = { timeout: 3_600_000 }

// Nothing happens unasked, so the nth call is the same one each time.
beforeEach(() => vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] }))
afterEach(() => vi.useRealTimers())

class Story {
  #top = temporaryDirectory(IN_MEMORY)

  constructor(scenario) {
    this.scenario = scenario
    this.describe = scenario.describe ?? (async (m) => m.describe())
  }

  /** A mount, not yet made, of a repo that holds these files. */
  on(files) {
    const repo = mkdtempSync(join(this.#top, 'repo'))
    writeImage(repo, files)
    const disk = new FaultyDisk(repo)
    const m = new ModelMount({ repo, attribs: 'maximal', offline: true }, { disk: disk.disk, packBytes: 2048 })
    return { m, disk, repo }
  }

  /** Also plays it once with no fault, to learn the state after each step. */
  async prepare() {
    const { before = [], spoil, steps } = this.scenario
    const first = this.on(new Map([['config', Buffer.from(CONFIG)]]))
    const files = {}
    for (const step of before) await step(first.m, files)
    const { repo } = this.on(first.disk.image('kill'))
    await first.m.unmount()
    spoil?.(repo)
    this.start = new FaultyDisk(repo).image('kill')

    const { m } = this.begin()
    const opened = {}
    this.states = []
    for (const step of steps) {
      await step(m, opened)
      this.states.push(m.owner ? await this.describe(m) : this.states.at(-1))
    }
    await m.unmount()
    return this
  }

  begin() {
    const { freeBytes } = this.scenario
    const begun = this.on(this.start)
    if (freeBytes) begun.disk.disk.space = () => ({ free: freeBytes, total: 2 * freeBytes })
    return begun
  }

  /** The repo must open at a state from the last step that saved up to the present one, and be whole. */
  async check(files, { saved, present, pins = [] }, where) {
    const { m, repo } = this.on(files)
    try {
      await m.mount()
      expect(this.states.slice(saved, present + 1)).toContainEqual(await this.describe(m))
      expect(m.session.repo.pins.list()).toEqual(expect.arrayContaining(pins))
      expect(await whatIsBroken(m.session.repo)).toEqual([])
      expect(m.warnings).toEqual([])
    } catch (error) {
      throw new Error(`${where}: ${error.message}`, { cause: error })
    } finally {
      await m.unmount().catch(() => {})
      rmSync(repo, { recursive: true })
    }
  }
}

describe.each(Object.entries(SCENARIOS).filter(([, { isShort }]) => isShort || IS_FULL))('%s', (_, scenario) => {
  test('loses nothing that was saved, wherever the machine stops', OPTIONS, async () => {
    const story = await new Story(scenario).prepare()
    const { m, disk } = story.begin()
    const moments = new Map()
    const files = {}
    let [saved, present] = [0, 0]
    disk.onChange = () => {
      for (const crash of CRASHES) {
        const image = disk.image(...crash)
        moments.set(`${digestOf(image)} ${saved}`, { image, crash, saved, present, pins: files.pins })
      }
    }
    for (const step of scenario.steps) {
      await step(m, files)
      if (step.saves) saved = present
      disk.onChange()
      present++
    }
    disk.onChange = undefined
    await m.unmount()
    expect(moments.size).toBeGreaterThan(5)
    for (const moment of moments.values())
      await story.check(moment.image, moment, `${moment.crash} in step ${moment.present}`)
    if (IS_FULL) console.log(`${moments.size} crashes`)
  })

  test.each(FAILURES)('carries on when any one call fails with %s, %s', OPTIONS, async (code, how) => {
    const story = await new Story(scenario).prepare()
    const last = scenario.steps.length - 1
    for (let n = 1; ; n++) {
      const { m, disk, repo } = story.begin()
      const files = {}
      const images = []
      let saved = 0
      // Reads are most of the calls, and are failed only in the full sweep.
      disk.failAt(n, code, { lasting: how !== 'once', reads: IS_FULL })
      for (const [present, step] of scenario.steps.entries()) {
        await step(m, files).catch(async (error) => {
          if (!disk.hasFailed) throw error
          images.push([disk.image('power'), { saved, present }])
          disk.mend()
          await step(m, files).catch((again) =>
            Promise.reject(new Error(`call ${n}, step ${present}: ${again.message}`, { cause: again })),
          )
        })
        if (step.saves) saved = present
        if (step.saves && disk.hasFailed && (IS_FULL || images.length === 0))
          images.push([disk.image('power'), { saved, present, pins: files.pins }])
      }
      disk.mend()
      if (m.owner) expect(await story.describe(m), `call ${n}`).toEqual(story.states[last])
      await m.unmount()
      images.push([disk.image('power'), { saved: last, present: last, pins: files.pins }])
      for (const [image, moment] of images) await story.check(image, moment, `call ${n}, then step ${moment.present}`)
      rmSync(repo, { recursive: true })
      if (disk.hasFailed) continue
      expect(n).toBeGreaterThan(5)
      if (IS_FULL) console.log(`${n - 1} failures`)
      return
    }
  })
})
