import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { beforeAll, describe, expect, test } from 'vitest'
import { call } from '../../src/session/control.js'
import { canMount } from '../support/requirements.js'
import { sharedSandbox } from '../support/sandbox.js'
import { keystream } from '../support/vector-trees.js'
import { workload } from './crash-workload.js'

const ROUNDS = Number(process.env.CIDFS_CRASH_ROUNDS ?? 4)
/** Needs root and loop devices. The repo's own filesystem then loses all that was not synced, as in a power cut. */
const CUTS_POWER = Boolean(process.env.CIDFS_CRASH_POWER)
/** More flags for the mount, such as `--writeback`. */
const FLAGS = process.env.CIDFS_CRASH_FLAGS?.split(' ') ?? []
const MOUNT_DISK = 'mount -o loop disk.img repo'
/** EXT4_IOC_SHUTDOWN with EXT4_GOING_FLAGS_NOLOGFLUSH. */
const CUT_POWER = `python3 -c "import fcntl, os, struct; fcntl.ioctl(os.open('repo', 0), 0x8004587d, struct.pack('I', 2))"`

describe.runIf(canMount())('a server that is killed during a mixed workload', () => {
  const box = sharedSandbox()
  const next = keystream('crash')
  const random = (limit) => next(4).readUInt32LE() % limit
  const programs = workload(box.path('mnt/mfs'), random)
  const collector = { work: () => sleep(random(400)).then(() => call(join(box.repo, 'mounts/owner.sock'), 'collect')) }
  let mount
  beforeAll(async () => {
    if (CUTS_POWER) await box.sh(`mkdir repo; truncate -s 4G disk.img; mkfs.ext4 -q disk.img; ${MOUNT_DISK}`)
    mount = await box.mount(...FLAGS)
  })

  test.each(Array.from({ length: ROUNDS }, (_, round) => round + 1))('loses nothing fsynced in round %i', async () => {
    // One whole turn first, so that there is something to lose.
    await Promise.all(programs.map((program) => program.work()))
    let isKilled = false
    const running = [...programs, collector].map(async (program) => {
      try {
        while (!isKilled) await program.work()
      } catch (error) {
        if (!isKilled) throw error
      }
    })
    await Promise.race([sleep(random(500)), ...running])
    isKilled = true
    await mount.kill()
    await Promise.all(running)
    if (CUTS_POWER) await box.sh(`${CUT_POWER}; umount repo; ${MOUNT_DISK}`)

    // The dead mount is still there, and the new server has to clear it.
    mount = await box.mount(...FLAGS)
    for (const program of programs) await program.verify()
    expect(await box.cidfs('fsck')).toMatch(/^\d+ blocks: clean$/)
    expect(mount.warnings()).toEqual([])
  })
})
