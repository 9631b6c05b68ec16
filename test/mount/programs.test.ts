import { beforeAll, describe, expect, test } from 'vitest'
import { WORKLOAD_DRIVERS } from '../support/drivers.js'
import { canMount, hasTools } from '../support/requirements.js'
import { sharedSandbox } from '../support/sandbox.js'

const SOURCES = new URL('../../src', import.meta.url).pathname
const GIT = 'git() { command git -c user.name=test -c user.email=test@example.com -c init.defaultBranch=main "$@"; }'
const isReady = canMount() && hasTools('git', 'rsync', 'sqlite3', 'make', 'cc', 'fio', 'setfattr')

describe.runIf(isReady).each(WORKLOAD_DRIVERS)('programs on %s', (driver) => {
  const box = sharedSandbox()
  let mount
  beforeAll(async () => {
    mount = await box.mount('--driver', driver)
  })
  /** So that what is checked comes from the store, and not from the kernel's cache. */
  const remount = async () => {
    expect(mount.warnings()).toEqual([])
    mount = await mount.remount()
  }

  test('git clones, commits, collects and verifies', async () => {
    await box.sh(`${GIT}; cp -r ${SOURCES} origin; cd origin; git init -q; git add .; git commit -qm one
      git clone -q . ../mnt/mfs/clone; cd ../mnt/mfs/clone
      echo // >>errors.ts; git mv repo store; git commit -qam two; git gc -q --prune=now`)
    await remount()
    const check = 'git fsck --full --strict 2>&1; git status --short; git log --format=%s'
    expect(await box.sh(`cd mnt/mfs/clone; ${check}`)).toBe('two\none')
  })

  test('a second rsync -aHX changes nothing', async () => {
    await box.sh(`cp -r ${SOURCES} tree; ln tree/errors.ts tree/repo/twin; ln -s repo tree/link
      setfattr -n user.note -v hi tree/errors.ts; rsync -aHX tree mnt/mfs`)
    await remount()
    const before = await box.cidfs('stat', '/mfs')
    expect(await box.sh('rsync -aHX --checksum --itemize-changes tree mnt/mfs')).toBe('')
    expect(await box.cidfs('stat', '/mfs')).toBe(before)
  })

  test('SQLite takes two writers in WAL mode', async () => {
    await box.sh(`cd mnt/mfs; sqlite3 db 'pragma journal_mode=wal; create table t(n, b); create index i on t(n)'
      write() { seq -f 'insert into t select %g, randomblob(3000) from generate_series(1, 40);' 20 |
        sqlite3 -bail -cmd '.timeout 60000' db; }
      write & other=$!; write; wait $other; sqlite3 db 'delete from t where n % 2 = 0; vacuum'`)
    await remount()
    const check = 'pragma journal_mode; pragma integrity_check; select count(*) from t'
    expect(await box.sh(`sqlite3 mnt/mfs/db '${check}'`)).toBe('wal\nok\n800')
  })

  test('make builds a program that runs, and rebuilds only after a change', async () => {
    await box.sh(`mkdir mnt/mfs/c; cd mnt/mfs/c; echo 'int answer(void) { return 41; }' >answer.c
      printf '#include <stdio.h>\\nint answer(void);\\nint main(void) { printf("%%d", answer()); }' >main.c
      echo 'main: main.o answer.o' >Makefile; make -j2`)
    await remount()
    expect(await box.sh('cd mnt/mfs/c; make -q; ./main; sed -i s/41/42/ answer.c; make -s; ./main')).toBe('4142')
  })

  test.each(['psync', 'mmap'])('fio verifies random %s writes', async (engine) => {
    const fio = `fio --name=${engine} --directory=mnt/mfs --ioengine=${engine} --rw=randwrite --size=12m --numjobs=2 \
      --bsrange=4k-96k --fallocate=none --randseed=7 --verify=crc32c --verify_fatal=1 --verify_state_save=0`
    await box.sh(`${fio} --fsync=64`)
    await remount()
    expect(await box.sh(`${fio} --verify_only`)).toMatch(/READ:.*io=24/)
  })
})
