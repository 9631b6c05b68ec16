// The sockets by which commands reach a running mount. A call is one connection: a line of JSON each way.
import { rmSync } from 'node:fs'
import { mkdtemp, rm, symlink } from 'node:fs/promises'
import { createConnection, createServer, type Socket } from 'node:net'
import { tmpdir } from 'node:os'
import { basename, dirname, join } from 'node:path'
import { CidfsError, type Errno, errnoOf, messageOf } from '../errors.js'

/** Methods of one argument, which like the result must survive JSON. */
export type Methods = Record<string, (argument: never) => Promise<unknown>>

type Answer = { result: unknown } | { error: { code: Errno; message: string } }

/** `sun_path` holds 104 bytes on macOS and 108 on Linux. */
const MAX_SOCKET_PATH = 100

/** Gives `use` a path to the socket that is short enough, however deep the repo is. */
async function withShortPath<T>(path: string, use: (path: string) => Promise<T>): Promise<T> {
  if (Buffer.byteLength(path) <= MAX_SOCKET_PATH) return use(path)
  const temporary = await mkdtemp(join(tmpdir().length > MAX_SOCKET_PATH / 2 ? '/tmp' : tmpdir(), 'cidfs-'))
  try {
    await symlink(dirname(path), join(temporary, 'd'))
    return await use(join(temporary, 'd', basename(path)))
  } finally {
    await rm(temporary, { recursive: true })
  }
}

/** Undefined if the other side hangs up first. */
function readLine(socket: Socket): Promise<string | undefined> {
  return new Promise((resolve) => {
    let text = ''
    socket.setEncoding('utf8')
    socket.on('data', (chunk: string) => {
      text += chunk
      if (chunk.includes('\n')) resolve(text)
    })
    socket.on('error', () => resolve(undefined))
    socket.on('close', () => resolve(undefined))
  })
}

export interface ControlServer {
  /** Takes no more calls. The promise settles once those under way have been answered. */
  close(): Promise<void>
}

export async function listen(path: string, methods: Methods): Promise<ControlServer> {
  const answer = async (line: string): Promise<Answer> => {
    try {
      const { method, argument } = JSON.parse(line) as { method: string; argument: never }
      const run = Object.hasOwn(methods, method) ? methods[method] : undefined
      if (run === undefined) throw new CidfsError('ENOTSUP', `the running mount cannot ${method}; mount it again`)
      return { result: (await run(argument)) ?? null }
    } catch (error) {
      return { error: { code: errnoOf(error), message: messageOf(error) } }
    }
  }
  const server = createServer(async (socket) => {
    const line = await readLine(socket)
    if (line !== undefined) socket.write(`${JSON.stringify(await answer(line))}\n`)
    socket.destroySoon()
  })
  await rm(path, { force: true })
  await withShortPath(path, (short) => new Promise<void>((ok, fail) => server.once('error', fail).listen(short, ok)))
  return {
    close() {
      rmSync(path, { force: true })
      return new Promise((resolve) => server.close(() => resolve()))
    },
  }
}

/** Undefined if nobody is listening. */
export async function call<T>(path: string, method: string, argument?: unknown): Promise<{ result: T } | undefined> {
  const socket = await withShortPath(path, (short) => {
    return new Promise<Socket | undefined>((resolve, reject) => {
      const connecting = createConnection(short, () => resolve(connecting))
      connecting.once('error', (error) =>
        ['ENOENT', 'ECONNREFUSED', 'ECONNRESET'].includes(errnoOf(error)) ? resolve(undefined) : reject(error),
      )
    })
  })
  if (socket === undefined) return undefined
  const reading = readLine(socket)
  socket.write(`${JSON.stringify({ method, argument })}\n`)
  const line = await reading
  socket.destroy()
  if (line === undefined) throw new CidfsError('ECONNRESET', `the mount ended before it answered (${method})`)
  const answer = JSON.parse(line) as Answer
  if ('error' in answer) throw new CidfsError(answer.error.code, answer.error.message)
  return answer as { result: T }
}
