import type { KuboLocation } from '../config/settings.js'
import { CidfsError, during } from '../errors.js'
import { type Cid, formatCid, tryParseCid } from '../ipld/cid.js'
import { MAX_BLOCK_BYTES } from '../ipld/store.js'
import { asFailure, RemoteFailure } from './failure.js'
import { Flatfs } from './flatfs.js'
import { Health } from './health.js'
import { chunksOf, type HttpClient, readBody } from './http.js'
import { type Call, KuboRpc } from './kubo-rpc.js'
import { withPatience } from './patience.js'
import { type BlockSource, type RecordSource, type Scope, verified } from './source.js'

/** The type of the routing event that carries a value. */
const VALUE_EVENT = 5
/** A DHT may take this long to store a record, however short our timeout. */
const MIN_PUT_MS = 120_000

/** An attached Kubo, or the proxy of an IPFS Cluster. */
export class Kubo implements BlockSource, RecordSource {
  readonly name: string
  readonly health = new Health()
  readonly isQuickToAsk = true
  readonly rpc: KuboRpc
  readonly timeoutMs: number
  readonly #location: KuboLocation
  #flatfs: Flatfs | undefined

  constructor(http: HttpClient, location: KuboLocation, timeoutMs: number) {
    this.rpc = new KuboRpc(http, location)
    this.name = this.rpc.name
    this.timeoutMs = timeoutMs
    this.#location = location
  }

  /** True if the user asked for this Kubo, or if it is the default one and its daemon is up. */
  get isAttached(): boolean {
    try {
      return !this.#location.isDefault || this.rpc.endpoint !== undefined
    } catch {
      return false
    }
  }

  async getBlock(cid: Cid, signal: AbortSignal, progress: () => void): Promise<Buffer> {
    let bytes: Buffer
    try {
      const reply = await this.rpc.open('block/get', { query: { arg: formatCid(cid) }, signal })
      bytes = await readBody(reply, MAX_BLOCK_BYTES, progress)
    } catch (error) {
      // A daemon that was killed leaves its address behind, so any failure to reach it leads to the files.
      const { repoDir } = this.#location
      if (repoDir === undefined || signal.aborted || asFailure(error).kind !== 'broken') throw error
      this.#flatfs ??= Flatfs.open(repoDir)
      if (this.#flatfs === undefined) throw this.isAttached ? error : absent()
      bytes = await this.#flatfs.read(cid)
    }
    return verified(cid, bytes)
  }

  /** The RPC API exports only whole trees. */
  getCar(cid: Cid, scope: Scope, signal: AbortSignal, progress: () => void): AsyncIterable<Buffer> | undefined {
    return scope === 'all' && this.isAttached ? this.#export(cid, signal, progress) : undefined
  }

  async *#export(cid: Cid, signal: AbortSignal, progress: () => void): AsyncGenerator<Buffer> {
    const query = { arg: formatCid(cid), progress: 'false' }
    yield* chunksOf(await this.rpc.open('dag/export', { query, signal }), progress)
  }

  async getRecord(name: string, signal: AbortSignal): Promise<Buffer> {
    if (!this.isAttached) throw absent()
    const call = { query: { arg: `/ipns/${name}` }, signal }
    for await (const { Type, Extra } of this.rpc.results<{ Type: number; Extra: string }>('routing/get', call)) {
      if (Type === VALUE_EVENT && typeof Extra === 'string') return Buffer.from(Extra, 'base64')
    }
    throw new RemoteFailure('missing', 'it found no record')
  }

  /** A daemon started with --offline hands out no records. It checks those that it holds itself, and gives the path. */
  async resolveWhileOffline(name: string, signal: AbortSignal): Promise<string> {
    const query = { arg: `/ipns/${name}`, recursive: 'false', nocache: 'true' }
    return String((await this.run<{ Path: string }>('name/resolve', { query }, signal)).Path)
  }

  async putRecord(name: string, record: Buffer, signal: AbortSignal): Promise<void> {
    const query = { arg: `/ipns/${name}`, 'allow-offline': 'true' }
    await this.run('routing/put', { query, file: [record] }, signal, Math.max(MIN_PUT_MS, this.timeoutMs))
  }

  /** The CID of a path in Kubo's own MFS. */
  async mfsCid(path: string, signal?: AbortSignal): Promise<Cid> {
    const { Hash } = await this.run<{ Hash: string }>('files/stat', { query: { arg: path, hash: 'true' } }, signal)
    const cid = tryParseCid(String(Hash))
    if (cid === undefined) throw new CidfsError('EIO', `${this.name} gave no CID for ${path}`)
    return cid
  }

  /** The multiaddrs at which peers reach it. */
  async addresses(signal?: AbortSignal): Promise<string[]> {
    const { Addresses } = await this.run<{ Addresses: unknown }>('id', { query: {} }, signal)
    return Array.isArray(Addresses) ? Addresses.map(String) : []
  }

  /** Runs one command within the timeout. An error names this Kubo and the command, and keeps its cause. */
  async run<T>(
    command: string,
    call: Omit<Call, 'signal'>,
    outer?: AbortSignal,
    ms = this.timeoutMs,
  ): Promise<Partial<T>> {
    try {
      return await withPatience(ms, outer, (signal) => this.rpc.call<T>(command, { ...call, signal }))
    } catch (error) {
      throw during(`${this.name}: ${command}`, error)
    }
  }
}

const absent = (): RemoteFailure => new RemoteFailure('absent', 'there is none')
