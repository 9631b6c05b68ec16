import { describe, expect, test } from 'vitest'
import { canMount } from '../support/requirements.js'
import { sandbox } from '../support/sandbox.js'

describe.runIf(canMount())('a stopped server', () => {
  test('stalls no command, and loses nothing when it is detached and resumed', async () => {
    const box = sandbox()
    const mount = await box.mount()
    await box.sh('echo kept >mnt/mfs/f')
    process.kill(mount.pid, 'SIGSTOP')
    const commands = [['status'], ['unmount', 'mnt'], ['mount', 'other'], ['mount', 'mnt', '--repo', 'second'], ['gc']]
    for (const result of await Promise.all(commands.map((command) => box.try(command)))) {
      expect(result).toMatchObject({ code: 1, stderr: expect.stringMatching(/does not answer.*kill -CONT/) })
    }
    expect(await box.sh('cidfs unmount mnt --force; ls mnt')).toBe('')
    expect(await mount.kill('SIGCONT')).toBe(0)
    expect(await box.sh('cidfs get /mfs/f f >/dev/null; cat f')).toBe('kept')
  })
})
