import { describeEndpoint } from '../config/address.js'
import { type Cid, formatCid } from '../ipld/cid.js'
import { MAX_BLOCK_BYTES } from '../ipld/store.js'
import { Health } from './health.js'
import { chunksOf, expectSuccess, type HttpClient, type Target } from './http.js'
import { type BlockSource, MAX_RECORD_BYTES, RECORD_TYPE, type RecordSource, type Scope, verified } from './source.js'

/** A trustless HTTP gateway. Requests name their format twice, as the specification advises for caches' sake. */
export class Gateway implements BlockSource, RecordSource {
  readonly name: string
  readonly health = new Health()
  readonly #http: HttpClient
  readonly #target: Target

  constructor(http: HttpClient, target: Target) {
    this.name = describeEndpoint(target)
    this.#http = http
    // People copy a gateway's address with the namespace on its end.
    this.#target = { ...target, url: target.url.replace(/(?<!\/)\/ipfs$/, '') }
  }

  async getBlock(cid: Cid, signal: AbortSignal, progress: () => void): Promise<Buffer> {
    const request = {
      path: `/ipfs/${formatCid(cid)}?format=raw`,
      headers: { accept: 'application/vnd.ipld.raw' },
      signal,
    }
    return verified(cid, await this.#http.fetch(this.#target, request, MAX_BLOCK_BYTES, progress))
  }

  async *getCar(cid: Cid, scope: Scope, signal: AbortSignal, progress: () => void): AsyncGenerator<Buffer> {
    const path = `/ipfs/${formatCid(cid)}?format=car&dag-scope=${scope}`
    const headers = { accept: 'application/vnd.ipld.car; version=1; order=dfs; dups=n' }
    yield* chunksOf(await expectSuccess(await this.#http.send(this.#target, { path, headers, signal })), progress)
  }

  getRecord(name: string, signal: AbortSignal): Promise<Buffer> {
    const request = { path: `/ipns/${name}?format=ipns-record`, headers: { accept: RECORD_TYPE }, signal }
    return this.#http.fetch(this.#target, request, MAX_RECORD_BYTES)
  }
}
