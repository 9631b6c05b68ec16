import { describe, expect, test } from 'vitest'
import { WORKLOAD_DRIVERS } from '../support/drivers.js'
import { cidOf } from '../support/listing.js'
import { canMount, hasTools } from '../support/requirements.js'
import { sandbox } from '../support/sandbox.js'

describe.runIf(canMount() && hasTools('getfattr')).each(WORKLOAD_DRIVERS)('across a remount on %s', (driver) => {
  test('renames and the writes after them are kept', async () => {
    const box = sandbox()
    const mount = await box.mount('--driver', driver)
    await box.sh(`cd mnt/mfs; mkdir -p old/in; echo a >old/in/f; sync .; mv old new; echo b >>new/in/f; echo c >new/g
      exec 3>tmp; echo one >&3; mv tmp doc; echo two >&3`)
    await mount.remount()
    expect(await box.sh('cd mnt/mfs; ls; cat new/in/f new/g doc')).toBe('doc\nnew\na\nb\nc\none\ntwo')
  })

  test('a sharded directory takes one more entry', async () => {
    const box = sandbox()
    const mount = await box.mount('--driver', driver)
    await box.sh(`cd mnt/mfs; seq -f 'a-name-long-enough-to-need-shards-%g' 4000 | xargs touch`)
    const second = await mount.remount()
    await box.sh('touch mnt/mfs/one-more')
    await second.remount()
    expect(await box.sh('ls mnt/mfs | sort -u | wc -l')).toBe('4001')
  })

  test('hard links stay one file, and a second graft is another', async () => {
    const box = sandbox()
    const mount = await box.mount('--driver', driver)
    const cid = await box.sh(`cd mnt/mfs; mkdir -p t/x t/y; echo one >t/x/a; ln t/x/a t/y/b; ${cidOf('t')}`)
    await box.cidfs('cp', '/mfs/t', '/mfs/u')
    await mount.remount()
    const inodes = (...paths) => `stat -c '%h %i' ${paths.join(' ')} | uniq -c | awk '{ print $1, $2 }'`
    expect(await box.sh(`cd mnt/ipfs/${cid}; ${inodes('x/a', 'y/b')}`)).toBe('2 2')
    expect(await box.sh(`cd mnt/mfs; echo two >>t/y/b; cat t/x/a u/x/a; ${inodes('[tu]/*/*')}`)).toBe(
      'one\ntwo\none\n2 2\n2 2',
    )
  })

  test('a sparse file takes a few MiB', async () => {
    const box = sandbox()
    const mount = await box.mount('--driver', driver)
    await box.sh('cd mnt/mfs; truncate -s 1T f; printf Z >>f')
    await mount.remount()
    expect(await box.sh('stat -c %s mnt/mfs/f; tail -c 2 mnt/mfs/f | od -An -tx1')).toBe('1099511627777\n 00 5a')
    expect(JSON.parse(await box.cidfs('status', '--json')).bytes).toBeLessThan(4 * 1024 * 1024)
  })
})
