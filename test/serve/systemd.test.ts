import { once } from 'node:events'
import { mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import { describe, expect, test } from 'vitest'
import { canMount, hasTools } from '../support/requirements.js'
import { MAIN, sandbox } from '../support/sandbox.js'

const UNIT = fileURLToPath(new URL('../../systemd/cidfs.service', import.meta.url))
/** Stands in for systemd's end of $NOTIFY_SOCKET. */
const LISTENER = `
import socket, sys
ear = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM); ear.bind(sys.argv[1]); print('listening', flush=True)
while True: print(ear.recv(4096).decode(), flush=True)`

const isReady = process.platform === 'linux' && canMount() && hasTools('systemd-analyze', 'systemd-notify', 'python3')

describe.runIf(isReady)('the systemd unit', () => {
  test('is valid, and is in the package', async () => {
    const box = sandbox()
    const env = { ...box.env, XDG_RUNTIME_DIR: box.dir }
    const { code, stdout, stderr } = await box.run('systemd-analyze', ['--user', 'verify', UNIT], { env })
    expect({ code, faults: (stdout + stderr).split('\n').filter((line) => line.includes('cidfs.service')) }).toEqual({
      code: 0,
      faults: [],
    })
    expect(JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8')).files).toContain('systemd')
  })

  test('says it is ready once the mount answers, and a stop commits and unmounts', async () => {
    const box = sandbox()
    const unit = readFileSync(UNIT, 'utf8').replaceAll('%h', box.dir)
    const valuesOf = (key) => Array.from(unit.matchAll(new RegExp(`^${key}=(.*)$`, 'gm')), ([, value]) => value)
    mkdirSync(box.path('.local', 'bin'), { recursive: true })
    symlinkSync(MAIN, box.path('.local', 'bin', 'cidfs'))
    symlinkSync(process.execPath, box.path('.local', 'bin', 'node'))
    const listener = box.spawn('python3', ['-c', LISTENER, box.path('notify')])
    const heard = createInterface(listener.stdout)[Symbol.asyncIterator]()
    await heard.next()

    const variables = Object.fromEntries(valuesOf('Environment').map((pair) => pair.split('=')))
    const env = { ...variables, HOME: box.dir, NOTIFY_SOCKET: box.path('notify'), CIDFS_FLAGS: '--offline' }
    const [program, ...args] = valuesOf('ExecStart')[0]
      .replace(/\$(\w+)/g, (_, name) => env[name])
      .split(' ')
    const server = box.spawn(program, args, { env, stdio: 'ignore' })
    const exited = once(server, 'exit')
    expect(await Promise.race([heard.next(), exited])).toMatchObject({ value: 'READY=1' })
    writeFileSync(box.path('cidfs', 'mfs', 'note'), 'kept')

    server.kill('SIGTERM')
    expect(await exited).toEqual([0, null])
    expect(readdirSync(box.path('cidfs'))).toEqual([])
    await box.cidfs('get', '/mfs/note', 'note', '--repo', box.path('.local', 'share', 'cidfs'))
    expect(readFileSync(box.path('note'), 'utf8')).toBe('kept')
  })
})
