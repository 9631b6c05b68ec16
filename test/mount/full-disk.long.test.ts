import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { createInterface } from 'node:readline'
import { describe, expect, test } from 'vitest'
import { parseCid } from '../../src/ipld/cid.js'
import { flipBitOf } from '../support/repo.js'
import { canMount, hasTools, isRoot } from '../support/requirements.js'
import { MAIN, sandbox } from '../support/sandbox.js'

const FILL = '{ cat /dev/zero >>disk/filler; head -c 1 /dev/zero >>disk/filler; } 2>/dev/null || true'
const FREE_MIB = "df -m --output=avail disk | tail -n 1 | tr -d ' '"

async function onSmallDisk(mib, config = {}) {
  const box = sandbox()
  await box.sh(`mkdir disk; mount -t tmpfs -o size=${mib}M tmpfs disk; mkdir disk/repo; ln -s disk/repo repo
    echo '${JSON.stringify(config)}' >repo/config`)
  return box
}

describe.runIf(canMount() && isRoot())('with 0 bytes free', () => {
  test('rm, cidfs rm, pin rm, unmount, a fresh mount and gc all work, and gc needs no room for a pack', async () => {
    const box = await onSmallDisk(120, { Datastore: { GCPeriod: '0s' } })
    let mount = await box.mount()
    await box.sh(`head -c 2M /dev/urandom >pinned; cidfs add pinned >pin
      for i in $(seq 20); do head -c 4M /dev/urandom | tee $i >mnt/mfs/$i; done; sync mnt
      ${FILL}; rm mnt/mfs/{1,3,5,7,9}; sync mnt/mfs; ${FILL}; cidfs rm /mfs/11; ${FILL}; cidfs pin rm $(<pin); ${FILL}`)
    await mount.unmount()
    await box.sh(FILL)
    mount = await box.mount()
    expect(await box.sh(`${FILL}; ${FREE_MIB}`)).toBe('0')
    expect(Number(await box.sh(`cidfs gc >/dev/null; ${FREE_MIB}`))).toBeGreaterThan(22)
    await mount.remount()
    expect(await box.sh('for i in $(ls mnt/mfs); do cmp $i mnt/mfs/$i; done; ls mnt/mfs | wc -l; cidfs fsck')).toMatch(
      /^14\n.*clean$/,
    )
  })

  test.each([{}, { GCPeriod: '0s' }])(
    'removals in many large directories still free their space, with %j',
    async (Datastore) => {
      const box = await onSmallDisk(120, { Datastore })
      await box.sh(`mkdir t; head -c 20M /dev/urandom >t/big
      for d in $(seq 30); do mkdir t/$d; (cd t/$d; touch gone $(seq -f "$d%0200g" 700)); done
      cidfs pin rm $(cidfs add t --to /mfs/t --attribs minimal)`)
      const mount = await box.mount('--attribs', 'minimal')
      await box.sh(`${FILL}; for f in mnt/mfs/t/*/gone mnt/mfs/t/big; do rm $f || { cidfs gc; rm $f; }; done`)
      await mount.unmount()
      expect(Number(await box.sh(`cidfs gc >/dev/null; ${FREE_MIB}`))).toBeGreaterThan(15)
    },
  )

  const LARGE_DIRECTORIES =
    'for d in $(seq 30); do mkdir t/$d; (cd t/$d; touch $(seq -f "$d%0200g" 700); echo x >f); done'
  const LONG = Array(6).fill('d'.repeat(250)).join('/')
  test.each([
    ['removals', LARGE_DIRECTORIES, 'for f in */f; do rm $f; done'],
    ['truncations', LARGE_DIRECTORIES, `for f in */f; do node -e 'fs.truncateSync(process.argv[1])' $f; done`],
    [
      'changes of mode',
      'for i in $(seq 2000); do :>t/$i; setfattr -n user.k -v $i$(printf %03500d 0) t/$i; done',
      'chmod 600 *',
    ],
    ['new times of symlinks', `cd t; seq 2000 | xargs -I N ln -s N$(printf %04000d 0) N; cd ..`, 'touch -h *'],
    [
      'changes of directories with tables',
      'for d in $(seq 100); do mkdir -p t/$d/a; (cd t/$d; touch $(seq -f a/%0250g 120); cp -al a b); done',
      'chmod 700 *',
    ],
    [
      'a move of many hard links',
      `mkdir -p t/a/${LONG}; (cd t/a/${LONG}; touch $(seq 2500)); cp -al t/a t/b`,
      'mv a c',
    ],
  ])('%s that free nothing leave room for a removal that does', async (_, fill, edit) => {
    const box = await onSmallDisk(120)
    // The pin keeps all that the edits replace.
    await box.sh(
      `mkdir t; ${fill}; cidfs add t --to /mfs/t; head -c 20M /dev/urandom >big; cidfs pin rm $(cidfs add big --to /mfs/big)`,
    )
    const mount = await box.mount()
    await expect(box.sh(`${FILL}; cd mnt/mfs/t; ${edit}`)).rejects.toThrow(/No space left|ENOSPC/)
    await box.sh('sync mnt; rm mnt/mfs/big; cidfs gc')
    await mount.unmount()
    expect(Number(await box.sh(FREE_MIB))).toBeGreaterThan(10)
  })

  test('truncations within a chunk give back their space', async () => {
    const box = await onSmallDisk(100)
    await box.mount()
    await box.sh(`for i in $(seq 12); do head -c 5M /dev/urandom | tee $i >mnt/mfs/$i; done; cidfs gc
      ${FILL}; truncate -s 900000 mnt/mfs/*; cidfs gc; for i in $(seq 12); do head -c 900000 $i | cmp - mnt/mfs/$i; done`)
    expect(Number(await box.sh(FREE_MIB))).toBeGreaterThan(35)
  })

  test.each([
    ['an earlier cut', '', 'truncate -s 20500000 f mnt/mfs/f'],
    [
      'earlier edits',
      'for at in 0 1 2; do for f in f mnt/mfs/f; do printf x | dd of=$f bs=1M seek=$at conv=notrunc status=none; done; done',
      'true',
    ],
  ])('a truncation gives back its space beside %s', async (_, before, after) => {
    const box = await onSmallDisk(100)
    await box.mount()
    await box.sh(`head -c 40M /dev/urandom | tee f >mnt/mfs/f; cidfs gc; ${before}
      ${FILL}; ${after}; truncate -s 5000000 f mnt/mfs/f; cidfs gc; cidfs cat /mfs/f | cmp - f`)
    expect(Number(await box.sh(FREE_MIB))).toBeGreaterThan(25)
  })

  test('an import that is stopped does not keep the garbage from before it', async () => {
    const box = await onSmallDisk(100)
    await box.sh('head -c 60M /dev/urandom >big; cidfs pin rm $(cidfs add big)')
    const importer = box.spawn(process.execPath, [MAIN, 'add', '-', '--offline'])
    await new Promise((resolve) => importer.stdin.write(randomBytes(12e6), resolve))
    importer.kill('SIGSTOP')
    expect(Number(await box.sh(`cidfs gc >/dev/null; ${FREE_MIB}`))).toBeGreaterThan(70)
  })

  test('a file of another profile can be cut short', async () => {
    const box = await onSmallDisk(60)
    await box.sh('head -c 3M /dev/urandom >f; cidfs add f --profile unixfs-v0-2015 --to /mfs/f')
    const mount = await box.mount()
    await box.sh(`${FILL}; truncate -s 2500000 f mnt/mfs/f`)
    await mount.remount()
    await box.sh('cmp f mnt/mfs/f')
  })

  test('a write is refused, and does not hang, while a stopped process keeps collection out', async () => {
    const box = await onSmallDisk(80)
    await box.mount()
    await box.sh('head -c 50M /dev/urandom >mnt/mfs/f; sync mnt')
    const holder = box.spawn('sh', ['-c', 'exec 3>>repo/gc.lock; flock -s 3; echo; read line'])
    await once(holder.stdout, 'data')
    box.spawn(process.execPath, [MAIN, 'gc', '--offline'])
    await expect(box.sh('rm mnt/mfs/f; head -c 50M /dev/urandom >mnt/mfs/g')).rejects.toThrow('No space left')
    holder.stdin.end()
    await once(holder, 'exit')
    await box.sh('head -c 30M /dev/urandom >mnt/mfs/g')
  })

  test('gc reaches garbage that lies before more small blocks than the reserve could index', async () => {
    const box = await onSmallDisk(34, { Import: { UnixFSChunker: 'size-32' } })
    await box.sh(`head -c 3M /dev/urandom >film; head -c 4400K /dev/urandom >small
      cidfs add film --profile unixfs-v1-2025 >film.cid; cidfs add small >small.cid; cidfs pin rm $(<film.cid); ${FILL}
      cidfs gc; cidfs cat $(<small.cid) | cmp - small; cidfs fsck`)
    expect(JSON.parse(await box.cidfs('status', '--json', '--space')).space.garbage).toBeLessThan(1e5)
  })

  test('imports do not use up the room for removing, and gc works with no reserve at all', async () => {
    const box = await onSmallDisk(40)
    await box.sh(`head -c 9M /dev/urandom >junk; head -c 9M /dev/urandom >kept; cidfs pin rm $(cidfs add junk --to /mfs/junk)
      cidfs add kept --to /mfs/kept; ${FILL}; head -c 200K /dev/urandom >more`)
    expect(await box.try(['add', 'more'])).toMatchObject({ code: 1, stderr: expect.stringContaining('ENOSPC') })
    await box.sh(`cidfs rm /mfs/junk; : >repo/reserve; ${FILL}; cidfs gc; cidfs cat /mfs/kept | cmp - kept; cidfs fsck`)
    expect(JSON.parse(await box.cidfs('status', '--json', '--space')).space.garbage).toBeLessThan(1e5)
  })

  test('fsck --repair still names the damage, and finishes once there is room', async () => {
    const box = await onSmallDisk(40)
    const cid = await box.sh(
      'head -c 300K /dev/urandom >framed; echo precious | cidfs add - --to /mfs/hurt >/dev/null; cidfs add framed --attribs minimal',
    )
    flipBitOf(box.repo, 'precious')
    flipBitOf(box.repo, Buffer.from(parseCid(cid).slice(-8), 'latin1'))
    await box.sh(FILL)
    expect(await box.try(['fsck', '--repair'])).toMatchObject({
      code: 1,
      stdout: expect.stringContaining('/mfs/hurt: block'),
      stderr: expect.stringMatching(/^The repair is unfinished: .* Free some space/),
    })
    await box.sh(`rm disk/filler; cidfs fsck --repair || true; cidfs gc; cidfs cat ${cid} | cmp - framed`)
  })

  test('a journal that needs a damaged directory is repaired, after which a removal frees its space', async () => {
    const box = await onSmallDisk(60)
    const mount = await box.mount()
    await box.sh(`head -c 20M /dev/urandom >mnt/mfs/big; mkdir mnt/mfs/d; touch mnt/mfs/d/UNIQUE; sync mnt; cidfs gc
      echo precious | dd of=mnt/mfs/d/new conv=fsync status=none`)
    await mount.kill()
    flipBitOf(box.repo, 'UNIQUE')
    await box.sh(FILL)
    expect((await box.try(['fsck', '--repair'])).stdout).toContain('is now at /mfs/lost+found/d/new')
    expect(await box.sh('cidfs rm /mfs/big; cidfs gc >/dev/null; cidfs cat /mfs/lost+found/d/new')).toBe('precious')
    expect(Number(await box.sh(FREE_MIB))).toBeGreaterThan(10)
  })

  test('gc frees even a small share of a pack', async () => {
    const box = await onSmallDisk(120, { Datastore: { GCPeriod: '0s' } })
    const mount = await box.mount()
    await box.sh(`head -c 1M /dev/urandom >mnt/mfs/small; cat /dev/urandom >mnt/mfs/big 2>/dev/null || true
      sync mnt/mfs; cidfs gc; rm mnt/mfs/small`)
    expect(JSON.parse(await box.cidfs('gc', '--json')).freedBytes).toBeGreaterThan(1 << 20)
    await mount.unmount()
  })

  test('gc of many small files never takes more than it frees, and gives back their index', async () => {
    const box = await onSmallDisk(32)
    await box.sh(`for d in $(seq 20); do mkdir -p t/$d; (cd t/$d; seq -f "$d %030g" 2500 | split -l 1 -a 3); done
      cidfs pin rm $(cidfs add t --to /mfs/t); ${FILL}`)
    const taken = async () => Number(await box.sh('du -sk repo/packs repo/index -c | tail -n 1 | cut -f 1'))
    for (let [round, before] = [1, await taken()]; round <= 4; round++) {
      await box.sh(`cidfs rm /mfs/t/${round}; cidfs gc`)
      const after = await taken()
      expect(after).toBeLessThan(before + 64)
      before = after
    }
    await box.sh('cidfs rm /mfs/t; cidfs gc')
    expect(await taken()).toBeLessThan(200)
  })

  test('a read-only mount that does not collect lets go of the index files that gc removed', async () => {
    const box = await onSmallDisk(60, { Datastore: { GCPeriod: '0s' } })
    const cid = await box.sh('mkdir t; echo kept >t/f; cidfs pin rm $(echo gone | cidfs add -) >/dev/null; cidfs add t')
    await box.mount('--root', `/ipfs/${cid}`, '--read-only')
    await box.sh(`${FILL}; cidfs gc; pid=$(cidfs status --json | grep -o '"pid": *[0-9]*' | grep -o '[0-9]*$')
      while ls -l /proc/$pid/fd | grep -q 'run (deleted)'; do sleep 0.1; done`)
    expect(await box.sh('cat mnt/f')).toBe('kept')
  })

  test('History.Keep can be lowered, and a key removed', async () => {
    const box = await onSmallDisk(60, { History: { Keep: '24h' } })
    await box.sh(`head -c 20M /dev/urandom >big; cidfs key gen site; cidfs pin rm $(cidfs add big --to /ipns/site/big)
      rm -f repo/keys/local; ${FILL}; cidfs key ls; ${FILL}; cidfs key rm site; ${FILL}; cidfs config set History.Keep 0s; ${FILL}; cidfs gc`)
    expect(Number(await box.sh(FREE_MIB))).toBeGreaterThan(10)
  })

  test('a removal works when most of the reserve has been lost, and there is no garbage', async () => {
    const box = await onSmallDisk(60, { Datastore: { GCPeriod: '0s' } })
    await box.sh(`head -c 20M /dev/urandom >big; cidfs pin rm $(cidfs add big --to /mfs/big)
      truncate -s 1M repo/reserve; ${FILL}; cidfs gc; cidfs rm /mfs/big; cidfs gc`)
    expect(Number(await box.sh(FREE_MIB))).toBeGreaterThan(10)
  })

  test('pin rm works with no reserve, and gc spoils no garbage that is too little to help', async () => {
    const box = await onSmallDisk(40)
    await box.sh(`head -c 600K /dev/urandom >a; head -c 5M /dev/urandom >b; cidfs add a >cid; cidfs add b --to /mfs/b
      rm repo/reserve; ${FILL}; cidfs pin rm $(<cid); cidfs gc; rm disk/filler; cidfs cat /mfs/b | cmp - b`)
    expect(await box.cidfs('fsck')).toMatch(/clean$/)
  })

  test('a removal can be committed beside busy files that there is no room to fold', async () => {
    const box = await onSmallDisk(420)
    await box.mount()
    const scatter = `const [a, b] = ['a', 'b'].map((name) => fs.openSync('mnt/mfs/' + name, 'r+'))
      for (let i = 0; i < 130; i++) {
        fs.writeSync(a, crypto.randomBytes(4096), 0, 4096, Math.min(i, 124) << 20)
        fs.writeSync(b, crypto.randomBytes(80000), 0, 80000, i << 20)
      }
      fs.fsyncSync(a)`
    await box.sh(`head -c 40M /dev/urandom >mnt/mfs/big; truncate -s 200M mnt/mfs/{a,b}; cidfs stat /mfs
      node -e "${scatter}"; fallocate -l $(($(${FREE_MIB}) - 20))M disk/filler || true; ${FILL}
      sleep 5; rm mnt/mfs/big; cidfs gc`)
    expect(await box.sh('cidfs ls $(<repo/roots/mfs)')).toBe('a\nb')
  })

  test('a write is refused unless its whole chunk fits, and all that was accepted is saved', async () => {
    const box = await onSmallDisk(100, { Datastore: { GCPeriod: '0s' } })
    const mount = await box.mount()
    const accepted = await box.sh(`head -c 60M /dev/urandom | tee want >mnt/mfs/f; sync mnt
      for ((i = 0; i < 60; i++)); do
        printf x | dd of=mnt/mfs/f bs=1 seek=$((i << 20)) conv=notrunc status=none 2>/dev/null || break
        printf x | dd of=want bs=1 seek=$((i << 20)) conv=notrunc status=none
      done; sync mnt; echo $i`)
    expect(Number(accepted)).toBeGreaterThan(10)
    expect(Number(accepted)).toBeLessThan(40)
    await mount.remount()
    await box.sh('cmp want mnt/mfs/f')
  })

  test('a mount collects before it answers ENOSPC', async () => {
    const box = await onSmallDisk(80)
    await box.mount()
    await box.sh(
      'for i in 1 2 3 4; do rm -f mnt/mfs/f; head -c 40M /dev/urandom | tee want >mnt/mfs/f; sync mnt/mfs/f; done; cmp want mnt/mfs/f',
    )
  })
})

describe.runIf(canMount() && isRoot())('what was only read', () => {
  test.each([[[]], [['--root']]])('stays within 1.25 times StorageMax, mounted with %j', async (flags) => {
    const box = await onSmallDisk(400, { Datastore: { StorageMax: '60MB' } })
    const tree = await box.sh('mkdir tree; head -c 300M /dev/urandom >tree/film; cidfs add tree --repo source')
    const server = box.spawn(process.execPath, [
      MAIN,
      'serve',
      '--listen',
      '127.0.0.1:0',
      '--repo',
      'source',
      '--offline',
    ])
    const [url] = await once(createInterface(server.stdout), 'line')
    await box.mount('--gateway', url, ...flags.flatMap((flag) => [flag, tree]))
    const most = await box.sh(`cmp tree/film mnt/${flags.length ? '' : `ipfs/${tree}/`}film & most=0
      while kill -0 $! 2>/dev/null; do now=$(du -sb repo/packs 2>/dev/null | cut -f1 || true); ((now < most)) || most=$now; sleep 0.05; done
      wait $!; echo $most`)
    expect(Number(most)).toBeGreaterThan(30e6)
    expect(Number(most)).toBeLessThan(75e6)
  })
})

describe.runIf(canMount() && isRoot() && hasTools('unshare'))('another process', () => {
  test('that is stopped in the middle of an import stalls neither fsync nor a commit', async () => {
    const box = sandbox()
    await box.mount()
    const importer = box.spawn(process.execPath, [MAIN, 'add', '-', '--offline'])
    importer.stdin.on('error', () => {})
    await new Promise((resolve) =>
      importer.stdin.write(
        Buffer.alloc(8e6).map((_, at) => (at * at) >> 9),
        resolve,
      ),
    )
    importer.kill('SIGSTOP')
    expect(await box.sh('echo kept >mnt/mfs/f; sync mnt/mfs/f; sync mnt; cidfs cat /mfs/f')).toBe('kept')
    importer.kill('SIGCONT')
    importer.stdin.end()
    expect((await once(importer, 'exit'))[0]).toBe(0)
  })

  test('that has the same process id in another namespace shares the repo', async () => {
    const box = sandbox()
    const cid = await box.sh('echo hi >f; cidfs add f')
    const contained = (...args) => ['-pf', '--kill-child', process.execPath, MAIN, ...args, '--offline']
    const first = box.spawn('unshare', contained('serve', '--listen', '127.0.0.1:0'))
    const [url] = await once(createInterface(first.stdout), 'line')
    expect(await (await fetch(`${url}/ipfs/${cid}`)).text()).toBe('hi\n')
    expect((await box.run('unshare', contained('cat', cid))).stdout).toBe('hi\n')
  })
})
