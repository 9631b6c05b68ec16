import { randomBytes } from 'node:crypto'
import { readFileSync, rmSync, writeFileSync } from 'node:fs'
import { open, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { formatCid } from '../../src/ipld/cid.js'
import { Repo } from '../../src/repo/repo.js'
import { Dag } from '../../src/unixfs/dag.js'
import { WORKLOAD_DRIVERS } from '../support/drivers.js'
import { cidOf } from '../support/listing.js'
import { memoryDag } from '../support/memory.js'
import { flipBitOf, packsIn } from '../support/repo.js'
import { canMount, hasTools, isRoot } from '../support/requirements.js'
import { sandbox } from '../support/sandbox.js'

const MiB = 1024 * 1024
const repoBytes = async (box) => JSON.parse(await box.cidfs('status', '--json')).bytes
const until = (condition) => expect.poll(condition, { timeout: 60_000, interval: 100 })

describe.runIf(canMount() && hasTools('getfattr')).each(WORKLOAD_DRIVERS)('on %s', (driver) => {
  test('what was fsynced survives kill -9, and the dead mount is cleared unaided', async () => {
    const box = sandbox()
    const mount = await box.mount('--driver', driver)
    await box.sh('echo safe | dd of=mnt/mfs/f conv=fsync status=none')
    await mount.kill()
    await box.mount('--driver', driver)
    expect(await box.sh('cat mnt/mfs/f')).toBe('safe')
  })

  test('gc in the middle of writes leaves open files whole, and gives deleted ones back', async () => {
    const box = sandbox()
    const mount = await box.mount('--driver', driver)
    const [named, unlinked] = [randomBytes(16 * MiB), randomBytes(3 * MiB)]
    const files = [await open(join(mount.mfs, 'named'), 'w+'), await open(join(mount.mfs, 'unlinked'), 'w+')]
    await files[0].write(named.subarray(0, 8.5 * MiB))
    await files[1].write(unlinked)
    await box.sh('cd mnt/mfs; head -c 20M /dev/urandom >junk; sync .; rm junk unlinked; cidfs gc')
    await Promise.all([files[0].write(named.subarray(8.5 * MiB)), box.cidfs('gc')])
    // Past the kernel's cache.
    const direct = `dd if=/proc/${process.pid}/fd/${files[1].fd} of=copy iflag=direct bs=1M status=none`

    expect(await box.sh(direct).then(() => readFileSync(box.path('copy')).equals(unlinked))).toBe(true)
    await Promise.all(files.map((file) => file.close()))
    await mount.remount()
    expect((await readFile(join(mount.mfs, 'named'))).equals(named)).toBe(true)
    await box.cidfs('gc')
    expect(await repoBytes(box)).toBeLessThan(17 * MiB)
  })

  test('a malformed or missing child is EIO alone, and its directory still lists', async () => {
    const box = sandbox()
    const repo = await Repo.open(box.repo)
    const dag = new Dag(repo.blocks)
    const links = [
      { name: 'good', ...(await dag.putRaw(Buffer.from('fine'))) },
      { name: 'malformed', ...(await dag.putNode(1, [], '\x08\x02\x20\x05')) },
      { name: 'missing', ...(await memoryDag().putRaw(Buffer.from('elsewhere'))) },
    ]
    const { cid } = await dag.putNode(1, links, '\x08\x01')
    await repo.close()
    await box.mount('--driver', driver, '--root', formatCid(cid))
    expect(await box.sh('cd mnt; ls; cat * 2>&1 | sed s/^fine/fine\\\\n/ || true')).toBe(
      'good\nmalformed\nmissing\nfine\ncat: malformed: Input/output error\ncat: missing: Input/output error',
    )
  })

  test('a change made by a command shows at once', async () => {
    const box = sandbox()
    await box.mount('--driver', driver)
    const script = `mkdir local; echo one >local/f; ls mnt/mfs; [ ! -e mnt/mfs/d ]; cidfs add local --to /mfs/d >/dev/null
      cat mnt/mfs/d/f; echo two >local/f; cidfs add local/f --to /mfs/d/f --force >/dev/null; cat mnt/mfs/d/f
      cidfs cp /mfs/d /mfs/e >/dev/null; ls mnt/mfs; cidfs rm /mfs/d; ls mnt/mfs; [ ! -e mnt/mfs/d ]`
    expect(await box.sh(script)).toBe('one\ntwo\nd\ne\ne')
  })
})

describe.runIf(canMount() && hasTools('getfattr'))('the store', () => {
  test('refuses a command that would take the root of a mount away, and shows what one does to open files', async () => {
    const box = sandbox()
    await box.sh('mkdir -p d/site; echo one >d/site/f; ln d/site/f d/site/g; cidfs add d --to /mfs/d')
    await box.mount('--root', '/mfs/d/site')
    for (const args of [
      ['rm', '/mfs/d'],
      ['add', 'd', '--to', '/mfs/d/site', '--force'],
    ]) {
      expect(await box.try(args)).toMatchObject({ code: 1, stderr: expect.stringContaining('is mounted with --root') })
    }
    const script =
      'exec 3>>mnt/f; stat -c %h mnt/g; cidfs rm /mfs/d/site/f; stat -c %h mnt/g; echo two >&3; cidfs cat /mfs/d/site/g'
    expect(await box.sh(script)).toBe('2\n1\none\ntwo')
  })

  test('commits by itself', async () => {
    const box = sandbox()
    const mount = await box.mount()
    await box.sh('echo unsynced >mnt/mfs/f')
    await until(() => readFile(join(box.repo, 'roots/mfs'), 'utf8')).toMatch(/^bafy/)
    await mount.kill()
    expect(await box.sh('cidfs get /mfs/f copy >/dev/null; cat copy')).toBe('unsynced')
  })

  test('collects by itself above the watermark, and keeps pins and mounted trees', async () => {
    const box = sandbox()
    const script = 'for d in pinned mounted junk; do mkdir $d; head -c 1M /dev/urandom >$d/f; cidfs add $d; done'
    const [pinned, mounted, junk] = (await box.sh(script)).split('\n')
    await box.mount('--root', mounted, { at: 'frozen' })
    await box.cidfs('pin', 'rm', mounted, junk)
    writeFileSync(
      box.path('config'),
      '{"Datastore": {"StorageMax": "5MiB", "StorageGCWatermark": 10, "GCPeriod": "200ms"}}',
    )
    await box.mount('--config', 'config')
    await until(() => repoBytes(box)).toBeLessThan(2.5 * MiB)
    await box.sh(`cmp mounted/f frozen/f; cmp pinned/f mnt/ipfs/${pinned}/f`)
  })

  test('shares the blocks of a copy from ipfs/', async () => {
    const box = sandbox()
    const cid = await box.sh('head -c 5M /dev/urandom >f; cidfs add f --attribs minimal')
    // A copy that moved the data would have to read the damaged block.
    flipBitOf(box.repo, readFileSync(box.path('f')).subarray(2 * MiB, 2 * MiB + 64))
    await box.mount('--attribs', 'minimal')
    expect(await box.sh(`cp mnt/ipfs/${cid} mnt/mfs/f; ${cidOf('mnt/mfs/f')}`)).toBe(cid)
  })

  test('answers a flipped bit with EIO; fsck names the path, and adding the data again heals it', async () => {
    const box = sandbox()
    await box.sh('mkdir d; echo precious >d/hurt; echo other >d/fine; cidfs pin rm $(cidfs add d --to /mfs/d)')
    flipBitOf(box.repo, 'precious')
    const mount = await box.mount()
    await expect(box.sh('cat mnt/mfs/d/fine mnt/mfs/d/hurt')).rejects.toThrow(/hurt: Input\/output error\nother\n$/)
    await mount.unmount()
    const { code, stdout } = await box.try(['fsck'])
    expect([code, stdout]).toEqual([
      1,
      expect.stringMatching(/^\/mfs\/d\/hurt: block \w+ is damaged\n\d+ blocks: 1 damaged/),
    ])
    expect((await box.try(['fsck', '--repair'])).code).toBe(1)
    expect(await box.sh('cidfs add d/hurt >/dev/null; cidfs fsck')).toMatch(/clean$/)
  })

  test('with only a damaged journal, fsck does not ask for data to be added again', async () => {
    const box = sandbox()
    await box.sh('echo x | cidfs add - --to /mfs/f; echo junk >repo/journals/mfs.9.damaged')
    const stdout = expect.stringMatching(/mfs.9.damaged: .* remove it once you have checked/)
    expect(await box.try(['fsck'])).toMatchObject({ code: 1, stdout, stderr: '' })
  })

  test.each([
    ['cut short', 'truncate -s 100 repo/index/*.run'],
    ['overwritten', 'for f in repo/index/*.run; do printf ruined | dd of=$f conv=notrunc status=none; done'],
    ['removed', 'rm -r repo/index'],
  ])('builds an index that was %s again, unasked, under a running mount too', async (_, damage) => {
    const box = sandbox()
    await box.sh(`mkdir d; for i in $(seq 300); do echo $i >d/$i; done; cidfs add d --to /mfs/d; ${damage}`)
    await box.sh('cidfs get /mfs/d first; diff -r d first')
    await box.mount()
    await box.sh(`${damage}; cidfs gc; diff -r d mnt/mfs/d; cidfs get /mfs/d second; diff -r d second`)
    expect(await box.cidfs('fsck')).toMatch(/clean$/)
  })

  test('without its root block refuses to mount, and names the CID and the cure', async () => {
    const box = sandbox()
    await box.sh('echo x >f; cidfs add f --to /mfs/f')
    const root = readFileSync(join(box.repo, 'roots/mfs'), 'utf8').trim()
    for (const pack of packsIn(box.repo)) rmSync(pack)
    const { code, stderr } = await box.try(['mount', 'mnt', '--quiet'])
    expect([code, stderr]).toEqual([
      1,
      expect.stringMatching(new RegExp(`^cidfs: cannot read ${root}.*car import.*\n$`)),
    ])
    expect(readFileSync(join(box.repo, 'roots/mfs'), 'utf8').trim()).toBe(root)
  })

  describe.runIf(isRoot())('on a full disk', () => {
    async function smallDisk() {
      const box = sandbox()
      await box.sh('mkdir repo; mount -t tmpfs -o size=40M tmpfs repo')
      const mount = await box.mount()
      await box.sh('echo before >mnt/mfs/old; sync mnt/mfs')
      return { box, mount }
    }

    test('fails the write, and carries on after a deletion and gc', async () => {
      const { box, mount } = await smallDisk()
      await expect(box.sh('head -c 60M /dev/urandom >mnt/mfs/big')).rejects.toThrow('No space left')
      await box.sh('rm mnt/mfs/big; cidfs gc; head -c 9M /dev/urandom | tee copy >mnt/mfs/new')
      await mount.remount()
      expect(await box.sh('cmp copy mnt/mfs/new; cat mnt/mfs/old; cidfs fsck')).toMatch(/^before\n.*clean$/)
    })

    test('saves what it has accepted though another program takes the room, and refuses more', async () => {
      const { box, mount } = await smallDisk()
      const script = `head -c 9900K /dev/urandom >copy; exec 3>mnt/mfs/new; python3 - <<'PY'
import os
os.write(3, open('copy', 'rb').read()); os.system('cat /dev/zero >repo/.filler 2>/dev/null'); os.fsync(3)\nPY`
      await box.sh(script)
      await expect(box.sh('head -c 20M /dev/urandom >>mnt/mfs/more')).rejects.toThrow('No space left')
      await mount.kill()
      await box.mount()
      expect(await box.sh('cmp copy mnt/mfs/new; cat mnt/mfs/old; cidfs fsck')).toMatch(/^before\n.*clean$/)
    })
  })
})
