// The sockets by which commands reach a running mount. A call is one connection: a line of JSON each way.
// Until the answer is ready the mount sends spaces, so that slow work can be told from a process that is stopped.
import { once } from 'node:events'
import { closeSync, openSync, rmSync } from 'node:fs'
import { mkdtemp, rm, symlink } from 'node:fs/promises'
import { createConnection, createServer, type Socket } from 'node:net'
import { basename, dirname, join } from 'node:path'
import { CidfsError, type Errno, errnoOf, messageOf } from '../errors.js'

/** Methods of one argument, which like the result must survive JSON. */
export type Methods = Record<string, (argument: never) => Promise<unknown>>

type Answer = { result: unknown } | { error: { code: Errno; message: string } }

/** `sun_path` holds 104 bytes on macOS and 108 on Linux. */
const MAX_SOCKET_PATH = 100
const HEARTBEAT_MS = 1000
/** Counted in our own beats, so that time in which this process was itself stopped or starved does not count. */
const MAX_SILENT_BEATS = 10

/** Gives `use` a path to the socket that is short enough, however deep the repo is. */
async function withShortPath<T>(path: string, use: (path: string) => Promise<T>): Promise<T> {
  if (Buffer.byteLength(path) <= MAX_SOCKET_PATH) return use(path)
  if (process.platform === 'linux') {
    const folder = openSync(dirname(path), 'r')
    return use(`/proc/self/fd/${folder}/${basename(path)}`).finally(() => closeSync(folder))
  }
  // Not $TMPDIR, which may be in the mount that this process serves.
  const temporary = await mkdtemp('/tmp/cidfs-')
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
  /** The callers whose turn it is, to ask or to take the answer. */
  const awaited = new Set<Socket>()
  const server = createServer(async (socket) => {
    awaited.add(socket.on('close', () => awaited.delete(socket)))
    const line = await readLine(socket)
    if (line === undefined) return void socket.destroy()
    awaited.delete(socket)
    const heartbeat = setInterval(() => socket.write(' '), HEARTBEAT_MS)
    const reply = await answer(line)
    clearInterval(heartbeat)
    if (socket.destroyed) return
    awaited.add(socket)
    socket.write(`${JSON.stringify(reply)}\n`)
    socket.destroySoon()
  })
  await rm(path, { force: true })
  await withShortPath(path, (short) => new Promise<void>((ok, fail) => server.once('error', fail).listen(short, ok)))
  return {
    async close() {
      // At once, as the next owner may soon listen at this path.
      rmSync(path, { force: true })
      const hangUp = setInterval(() => {
        for (const socket of awaited) socket.destroy()
      }, HEARTBEAT_MS)
      await new Promise((resolve) => server.close(resolve))
      clearInterval(hangUp)
    },
  }
}

function notAnswering(path: string): CidfsError {
  const cure = 'if its process is stopped, resume it (`kill -CONT`); it may then still do what was asked'
  return new CidfsError('ETIMEDOUT', `the mount of ${dirname(dirname(path))} does not answer; ${cure}`)
}

async function connect(path: string): Promise<Socket | undefined> {
  try {
    return await withShortPath(path, async (short) => {
      const socket = createConnection(short)
      await once(socket, 'connect')
      return socket
    })
  } catch (error) {
    if (['ENOENT', 'ECONNREFUSED', 'ECONNRESET'].includes(errnoOf(error))) return undefined
    // Its queue is full of calls that it never took.
    throw errnoOf(error) === 'EAGAIN' ? notAnswering(path) : error
  }
}

/** Undefined if nobody is listening. Fails with ETIMEDOUT if the mount gives no sign of life for ten seconds. */
export async function call<T>(path: string, method: string, argument?: unknown): Promise<{ result: T } | undefined> {
  const socket = await connect(path)
  if (socket === undefined) return undefined
  const reading = readLine(socket)
  let silentBeats = 0
  const watch = setInterval(() => ++silentBeats >= MAX_SILENT_BEATS && socket.destroy(), HEARTBEAT_MS)
  socket.on('data', () => {
    silentBeats = 0
  })
  socket.write(`${JSON.stringify({ method, argument })}\n`)
  const line = await reading
  clearInterval(watch)
  socket.destroy()
  if (line === undefined && silentBeats >= MAX_SILENT_BEATS) throw notAnswering(path)
  if (line === undefined) throw new CidfsError('ECONNRESET', `the mount ended before it answered (${method})`)
  const answer = JSON.parse(line) as Answer
  if ('error' in answer) throw new CidfsError(answer.error.code, answer.error.message)
  return answer as { result: T }
}
