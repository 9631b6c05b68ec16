import { createHash } from 'node:crypto'
import { mkdtempSync, rmSync } from 'node:fs'
import { createServer } from 'node:http'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { onTestFinished } from 'vitest'
import { settingsOf } from '../../src/config/load.js'
import { silentLog } from '../../src/errors.js'
import { frameHead } from '../../src/ipld/car-frame.js'
import { Codec, multihashOf, parseCid, sha256Cid } from '../../src/ipld/cid.js'
import { encodeDagPb } from '../../src/ipld/dag-pb.js'
import { Remotes } from '../../src/remote/remotes.js'
import { linksWithin } from '../../src/remote/scope.js'
import { PACK_HEADER } from '../../src/repo/pack-format.js'
import { Repo } from '../../src/repo/repo.js'

export function temporaryDirectory() {
  const dir = mkdtempSync(join(tmpdir(), 'cidfs-net-'))
  onTestFinished(() => rmSync(dir, { recursive: true, force: true }))
  return dir
}

/** A loopback server for one test. `handle` can be replaced while it runs. */
export async function mockServer(handle, socketPath?: string) {
  const mock = { url: '', handle, requests: [] as { method; url: URL; headers; body: Buffer; at: number }[], open: 0 }
  const server = createServer(async (incoming, reply) => {
    const body = Buffer.concat(await incoming.toArray())
    const { method, headers } = incoming
    const request = { method, url: new URL(incoming.url, 'http://mock'), headers, body, at: performance.now() }
    mock.requests.push(request)
    mock.open++
    reply.once('close', () => mock.open--)
    await mock.handle(request, reply)
  })
  await new Promise((listening) => server.listen(socketPath ?? { host: '127.0.0.1', port: 0 }, listening))
  mock.url = `http://127.0.0.1:${server.address().port}`
  onTestFinished(() => {
    server.close()
    server.closeAllConnections()
  })
  return mock
}

export const stall = () => {}
export const answer = (status, body?, headers?) => (_, reply) => reply.writeHead(status, headers).end(body)

/** The URL of a port on which a server has just stopped. */
export async function deadUrl() {
  const server = createServer()
  await new Promise((listening) => server.listen(0, '127.0.0.1', listening))
  const { port } = server.address()
  await new Promise((closed) => server.close(closed))
  return `http://127.0.0.1:${port}`
}

/** Blocks held elsewhere. */
export class Blocks {
  readonly byHash: Map<string, Buffer>

  /** They may be those of a MemoryStore. */
  constructor(byHash = new Map()) {
    this.byHash = byHash
  }

  raw(content) {
    return this.#add(Codec.raw, Buffer.from(content))
  }

  /** A directory, unless `data` says otherwise. */
  node(children, data = '\x08\x01') {
    const links = Object.entries(children).map(([name, cid]) => ({ name, cid, tsize: 0 }))
    return this.#add(Codec.dagPb, encodeDagPb(links, data))
  }

  get(cid) {
    return this.byHash.get(multihashOf(cid))
  }

  frame(cid) {
    return Buffer.concat([frameHead(cid, this.get(cid).length), this.get(cid)])
  }

  async below(cid, scope = 'all') {
    const links = this.get(cid) ? await linksWithin(scope, cid, this.get(cid)) : []
    return [cid, ...(await Promise.all(links.map((link) => this.below(link, scope)))).flat()]
  }

  /** An honest gateway. */
  readonly serve = async ({ url }, reply) => {
    const cid = url.pathname.startsWith('/ipfs/') && parseCid(url.pathname.split('/')[2])
    if (!cid || !this.get(cid)) return reply.writeHead(404).end()
    if (url.searchParams.get('format') === 'raw') return reply.end(this.get(cid))
    const frames = (await this.below(cid, url.searchParams.get('dag-scope')))
      .filter((each) => this.get(each))
      .map((each) => this.frame(each))
    reply.end(Buffer.concat([PACK_HEADER, ...frames]))
  }

  #add(codec, bytes) {
    const cid = sha256Cid(1, codec, createHash('sha256').update(bytes).digest('binary'))
    this.byHash.set(multihashOf(cid), bytes)
    return cid
  }
}

/** No default remote, whatever the test leaves unset. */
export const isolated = (config = {}) => ({ AutoConf: { Enabled: false }, Addresses: { API: [] }, ...config })

export async function openRemotes(overrides, config = {}, dir = temporaryDirectory()) {
  const settings = settingsOf(isolated(config), overrides)
  const repo = await Repo.open(dir)
  const remotes = new Remotes(repo, settings.network, silentLog)
  let closing: Promise<void> | undefined
  const close = () => (closing ??= remotes.close().then(() => repo.close()))
  onTestFinished(close)
  return { repo, remotes, store: remotes.store, settings, dir, close }
}
