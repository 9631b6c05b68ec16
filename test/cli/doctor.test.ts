import { mkdirSync, readdirSync, writeFileSync } from 'node:fs'
import { describe, expect, test } from 'vitest'
import { examine } from '../../src/operations/doctor.js'
import { canMount, hasTools, isRoot } from '../support/requirements.js'
import { MAIN, sandbox } from '../support/sandbox.js'

const problemsIn = (checks) => checks.filter(({ status }) => status === 'problem')

describe.runIf(canMount())('cidfs doctor', () => {
  test('passes a machine that can mount, and creates nothing', async () => {
    const box = sandbox()
    const { ok, checks } = JSON.parse(await box.cidfs('doctor', '--json'))
    expect(ok).toBe(true)
    expect(checks).toContainEqual({ name: 'repo', status: 'ok', detail: `${box.repo} will be made on first use` })
    expect(readdirSync(box.dir)).toEqual([])
  })

  test('finds a dead mount and leaves it, and its cure works', async () => {
    const box = sandbox()
    const mount = await box.mount()
    expect(await examine({ repo: box.repo })).toContainEqual({ name: 'mount', status: 'ok', detail: mount.dir })
    await mount.kill()
    const { code, stdout } = await box.try(['doctor'])
    expect(code).toBe(1)
    expect(stdout).toMatch(/^problem +mount +the server of .*\/mnt is gone\n +cure: run `cidfs unmount`/m)
    await box.cidfs('unmount', mount.dir)
    expect(problemsIn(await examine({ repo: box.repo }))).toEqual([])
  })

  test.each([
    ['version', 'cidfs 99\n', 'repo', /format version 99/, 'upgrade cidfs'],
    ['thesis.tex', '', 'repo', /other files, such as "thesis.tex"/, 'choose another --repo'],
    ['config', '{ "Mounts": { "Attribs": "all" } }', 'settings', /Mounts\.Attribs/, expect.stringMatching(/./)],
  ])('names the fault of a repo whose %s is %j', async (file, text, name, detail, cure) => {
    const { repo } = sandbox()
    mkdirSync(repo)
    writeFileSync(`${repo}/${file}`, text)
    const expected = { name, status: 'problem', detail: expect.stringMatching(detail), cure }
    expect(problemsIn(await examine({ repo }))).toEqual([expected])
    expect(readdirSync(repo)).toEqual([file])
  })

  test('names a file that is where the repo should be', async () => {
    const { repo } = sandbox()
    writeFileSync(repo, '')
    expect(problemsIn(await examine({ repo: `${repo}/below` }))).toMatchObject([
      { detail: `${repo} is not a directory` },
    ])
  })

  test.runIf(isRoot() && hasTools('unshare', 'setpriv'))(
    'gives the cure for no device and no right to mount',
    async () => {
      const script = 'mount -t tmpfs none /dev; exec setpriv --bounding-set -sys_admin "$@"'
      const args = ['-m', 'sh', '-ec', script, 'sh', process.execPath, MAIN, 'doctor', '--json', '--offline']
      const { code, stdout } = await sandbox().run('unshare', args)
      expect(code).toBe(1)
      expect(problemsIn(JSON.parse(stdout).checks)).toMatchObject([
        { name: 'device', cure: expect.stringContaining('modprobe fuse') },
        { name: 'privilege', cure: expect.stringContaining('--cap-add SYS_ADMIN') },
      ])
    },
  )
})
