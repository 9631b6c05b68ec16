// A gateway in the test's own process, on loopback, over stores in memory.
import { once } from 'node:events'
import { request } from 'node:http'
import { onTestFinished } from 'vitest'
import { settingsOf } from '../../src/config/load.js'
import { CidfsError } from '../../src/errors.js'
import { startGateway } from '../../src/gateway/server.js'
import { formatCid, multihashOf } from '../../src/ipld/cid.js'
import { MemoryStore, memoryDag, V1 } from '../support/memory.js'
import { builder } from './trees.js'

export const KEY = 'k51qzi5uqu5dlvj2baxnqndepeb86cbk3ng7n3i46uzyxzyqj2xjonzllnv0v8'
export const KEY_AS_PEER_ID = '12D3KooWRBy97UB99e3J6hiPesre1MZeuNQvfan4gBziswrRJsNK'

export const pathOf = (ref) => `/ipfs/${formatCid(ref.cid)}`

/** Resolves when the head is in. The path goes out exactly as written. */
export async function open(url, path, headers = {}, method = 'GET') {
  const [response] = await once(request(url, { path, headers, method, agent: false }).end(), 'response')
  return response
}

export async function get(url, path, headers?, method?) {
  const response = await open(url, path, headers, method)
  const bytes = Buffer.concat(await response.toArray())
  return { status: response.statusCode, headers: response.headers, bytes, text: bytes.toString() }
}

/** `config` is the Gateway section. With `fetch`, that is called for each block that is not in the local store. */
export async function gateway({ config = {}, profile = V1, fetch = undefined } = {}) {
  const local = new MemoryStore()
  const store = fetch && {
    localSize: (cid) => local.localSize(cid),
    get: (cid, signal) => (local.localSize(cid) === undefined ? fetch(cid, signal) : local.get(cid)),
  }
  /** From a name to a path, or to the error that its lookup gives. */
  const published = new Map()
  const names = {
    async resolve(name) {
      const path = published.get(name) ?? new CidfsError('ENOENT', 'no such name')
      if (path instanceof Error) throw path
      return { path, ttlMs: 90_000 }
    },
  }
  const state = { holds: 0, warnings: [] }
  const { url, close } = await startGateway({
    settings: { ...settingsOf({ Gateway: config }, { offline: true }).gateway, listen: { host: '127.0.0.1', port: 0 } },
    local,
    store: store ?? local,
    names,
    log: { warn: (message) => state.warnings.push(message), debug() {} },
    hold() {
      state.holds++
      return () => state.holds--
    },
  })
  onTestFinished(close)
  const dag = memoryDag(local)
  return {
    ...builder(dag, profile),
    url,
    dag,
    local,
    state,
    published,
    get: (path, headers?, method?) => get(url, path, headers, method),
    /** Takes a block out of the local store, and returns it. */
    drop(cid) {
      const bytes = local.blocks.get(multihashOf(cid))
      local.blocks.delete(multihashOf(cid))
      return bytes
    },
  }
}

/** Text in which no 16 bytes repeat. */
export const counting = (length) =>
  Array.from({ length: length / 4 + 1 }, (_, at) => String(at).padStart(4, '.'))
    .join('')
    .slice(0, length)
