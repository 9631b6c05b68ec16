import { once } from 'node:events'
import { describe, expect, test } from 'vitest'
import { canMount, hasTools, isRoot } from '../support/requirements.js'
import { sandbox } from '../support/sandbox.js'

/** Runs a script in a new mount namespace, which lasts until `end`. */
async function inNamespace(box, script) {
  const child = box.spawn('unshare', ['--mount', 'sh', '-ec', `${script}; echo ready; read -r last; eval "$last"`])
  await once(child.stdout, 'data')
  return { pid: child.pid, end: (last = '') => once(child.stdin.end(`${last}\n`) && child, 'exit') }
}

const refusal = (reason) => ({ code: 1, stderr: expect.stringContaining(`is busy: ${reason}`) })

describe.runIf(canMount() && isRoot() && hasTools('unshare'))('unmount', () => {
  test('refuses while there is a bind mount, and with no directory takes that away first', async () => {
    const box = sandbox()
    const mount = await box.mount()
    await box.sh('mkdir bind; mount --bind mnt/mfs bind')
    expect(await box.try(['unmount', 'mnt'])).toMatchObject(refusal(`it is also mounted at ${box.path('bind')}`))
    expect(await box.sh('echo more >bind/f; cat mnt/mfs/f; cidfs unmount; find bind mnt -mindepth 1')).toBe('more')
    expect(await mount.exited).toBe(0)
  })

  test('refuses while another namespace has a file open, but not for a copy that nobody uses', async () => {
    const box = sandbox()
    const mount = await box.mount()
    await inNamespace(box, 'true')
    const writer = await inNamespace(box, 'exec 7>mnt/mfs/f')
    expect(await box.try(['unmount', 'mnt'])).toMatchObject(refusal(`process ${writer.pid} uses it`))
    expect(await writer.end('echo more >&7')).toEqual([0, null])
    await mount.unmount()
    expect(await box.sh('cidfs get /mfs/f f >/dev/null; cat f')).toBe('more')
  })

  test('refuses while a container has it as a volume', async () => {
    const box = sandbox()
    await box.mount()
    const { pid } = await inNamespace(box, 'mkdir volume; mount --bind mnt/mfs volume; umount mnt')
    const where = `${box.path('volume')} in the namespace of process ${pid}`
    expect(await box.try(['unmount', 'mnt'])).toMatchObject(refusal(`it is also mounted at ${where}`))
  })

  test('is not held up by the copy that a shared parent passes on', async () => {
    const box = sandbox()
    await box.sh('mkdir a b; mount -t tmpfs none a; mount --make-shared a; mount --bind a b')
    const mount = await box.mount({ at: 'a/mnt' })
    expect(await box.sh('ls -d b/mnt/mfs; cidfs unmount a/mnt; ls b/mnt')).toBe('b/mnt/mfs')
    expect(await mount.exited).toBe(0)
  })
})
