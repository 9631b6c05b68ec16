// Asking a registry, and pulling from it, as the OCI distribution specification says.
import type { OutgoingHttpHeaders } from 'node:http'
import * as v from 'valibot'
import { CidfsError, errnoOf } from '../../errors.js'
import { printable } from '../../remote/failure.js'
import { DIGEST, digestOf, readDocument } from '../digest.js'
import { type Descriptor, MANIFEST_TYPES, type Platform, parseDocument } from '../documents.js'
import { type BlobSource, type Image, resolveImage } from '../manifest.js'
import { notAmong } from '../platform.js'
import { DOCKER_HUB, type Reference } from '../reference.js'
import { authenticate } from './authenticate.js'
import { type Credentials, credentialsFor } from './credentials.js'
import {
  bodyOf,
  isLoopback,
  isPassing,
  type Reply,
  type Request,
  Transport,
  type TransportOptions,
} from './transport.js'

const DOCKER_HUB_HOST = 'registry-1.docker.io'
const MAX_TAG_PAGES = 10
const ACCEPT_MANIFESTS = { accept: MANIFEST_TYPES.join(', ') }
/** A download that has come this much further since it last broke gets its attempts afresh. */
const PROGRESS_BYTES = 1024 * 1024

const TagList = v.object({ tags: v.nullish(v.array(v.string()), []) })
const Errors = v.object({ errors: v.array(v.object({ code: v.nullish(v.string()), message: v.nullish(v.string()) })) })

export interface RegistryOptions extends TransportOptions {
  /** The directory of Docker's `config.json`. By default the logins of Docker and of podman count. */
  readonly dockerConfig?: string | undefined
  /** Ask for the right to push too. */
  readonly isForPush?: boolean | undefined
}

/** One repository of a registry. The caller closes it. */
export class Registry implements BlobSource {
  readonly #reference: Reference
  readonly #options: RegistryOptions
  readonly #transport: Transport
  #base: URL
  #credentials: Promise<Credentials | undefined> | undefined
  #authorization: string | undefined
  /** The manifest that the reference led to, so that it is not fetched twice: pulls are counted by it. */
  #top: { digest: string; bytes: Buffer } | undefined

  constructor(reference: Reference, options: RegistryOptions) {
    this.#reference = reference
    this.#options = options
    this.#base = this.#urlWith(options.plainHttp ? 'http' : 'https')
    this.#transport = new Transport(this.#base, options)
  }

  async open(platform: Platform | undefined): Promise<Image> {
    await this.#chooseScheme()
    const { tag, digest: pinned } = this.#reference
    const reply = await this.request(`manifests/${pinned ?? tag}`, { headers: ACCEPT_MANIFESTS })
    if (reply.status === 404 && pinned === undefined) {
      reply.message.destroy()
      throw await this.#noSuchTag()
    }
    await this.expectSuccess(reply, `the manifest ${pinned ?? tag}`)
    const bytes = await readDocument(bodyOf(reply), 'the manifest')
    const stated = String(reply.message.headers['docker-content-digest'])
    const digest = pinned ?? (DIGEST.test(stated) ? stated : digestOf(bytes))
    this.#top = { digest, bytes }
    return resolveImage(this, [{ digest }], platform)
  }

  /** Before a push: fails if the registry cannot be reached, or refuses the login. */
  async greet(): Promise<void> {
    await this.#chooseScheme()
    const reply = await this.request('/v2/')
    if (reply.status === 401) await this.expectSuccess(reply, 'the login', 'take')
    reply.message.destroy()
  }

  async *manifest({ digest }: Descriptor): AsyncGenerator<Buffer> {
    if (digest === this.#top?.digest) yield this.#top.bytes
    else yield* this.#download(`manifests/${digest}`, `the manifest ${digest}`, ACCEPT_MANIFESTS)
  }

  blob({ digest }: Descriptor): AsyncGenerator<Buffer> {
    return this.#download(`blobs/${digest}`, `the blob ${digest}`, {})
  }

  close(): void {
    this.#transport.close()
  }

  #urlWith(scheme: 'http' | 'https'): URL {
    const { host, name } = this.#reference
    return new URL(`${scheme}://${host === DOCKER_HUB ? DOCKER_HUB_HOST : host}/v2/${name}/`)
  }

  /** A registry on this machine may have TLS or not. One that has answers plain HTTP with 400, or hangs up. */
  async #chooseScheme(): Promise<void> {
    if (this.#options.plainHttp || !isLoopback(this.#base)) return
    const ping = async (scheme: 'http' | 'https'): Promise<number | string> => {
      try {
        const reply = await this.#transport.sendOnce({ url: new URL('/v2/', this.#urlWith(scheme)) })
        reply.message.destroy()
        return reply.status
      } catch (error) {
        if (errnoOf(error) === 'ETIMEDOUT') throw error
        return errnoOf(error)
      }
    }
    const plain = await ping('http')
    const isPlain = plain !== 400 && typeof plain === 'number'
    if (isPlain || ['EPROTO', 'ECONNRESET'].includes(String(await ping('https')))) this.#base = this.#urlWith('http')
  }

  /** Logs in when challenged, which also renews a token that has expired. `path` is from the repository's own URL. */
  async request(path: string, request: Pick<Request, 'method' | 'headers' | 'body'> = {}): Promise<Reply> {
    const url = new URL(path, this.#base)
    if (url.origin !== this.#base.origin) return this.#transport.send({ ...request, url })
    const reply = await this.#transport.send({ ...request, url, authorization: this.#authorization })
    // A host that we were redirected to does not get to ask for credentials.
    if (reply.status !== 401 || reply.url.origin !== url.origin) return reply
    const { host, name } = this.#reference
    this.#credentials ??= credentialsFor(host, this.#options.dockerConfig, name)
    const challenge = reply.message.headers['www-authenticate'] ?? ''
    const actions = this.#options.isForPush ? 'pull,push' : 'pull'
    this.#authorization = await authenticate(this.#transport, challenge, name, actions, await this.#credentials)
    if (this.#authorization === undefined) return reply
    reply.message.destroy()
    return this.#transport.send({ ...request, url, authorization: this.#authorization })
  }

  /** Takes up a broken download where it stopped. */
  async *#download(path: string, what: string, headers: OutgoingHttpHeaders): AsyncGenerator<Buffer> {
    let received = 0
    for (let attempt = 1; ; attempt++) {
      const reply = await this.request(path, {
        headers: received > 0 ? { ...headers, range: `bytes=${received}-` } : headers,
      })
      await this.expectSuccess(reply, what)
      const before = received
      // A server is free to ignore the range.
      let position = reply.status === 206 ? received : 0
      try {
        for await (const chunk of bodyOf(reply)) {
          const fresh = chunk.subarray(received - position)
          position += chunk.length
          received += fresh.length
          if (fresh.length > 0) yield fresh
        }
        return
      } catch (error) {
        if (!isPassing(error)) throw error
        if (received - before >= PROGRESS_BYTES) attempt = 1
        await this.#transport.pause(attempt, error)
      }
    }
  }

  /** After a success, the reply is still the caller's to read or destroy. */
  async expectSuccess(reply: Reply, what: string, verb: 'send' | 'take' = 'send'): Promise<void> {
    const { status, url } = reply
    if (verb === 'send' ? status === 200 || status === 206 : status >= 200 && status < 300) return
    const [first] = await readJson(Errors, reply).then(
      ({ errors }) => errors,
      () => [],
    )
    const said = first ? `HTTP ${status}: ${printable(first.message || first.code || '')}` : `HTTP ${status}`
    if (status === 404 && verb === 'send') throw new CidfsError('ENOENT', `${url.host} does not have ${what} (${said})`)
    if (status !== 401 && status !== 403) throw new CidfsError('EIO', `${url.host} did not ${verb} ${what} (${said})`)
    const login = `\`docker login ${this.#reference.host}\``
    const cure = (await this.#credentials)
      ? `check the name, and the login from ${login}`
      : `check the name, or ${login}`
    throw new CidfsError('EACCES', `${url.host} refuses access (${said}); ${cure}`)
  }

  async #noSuchTag(): Promise<CidfsError> {
    const { name, tag } = this.#reference
    const pages: string[][] = []
    for (let path: string | undefined = 'tags/list'; path !== undefined && pages.length < MAX_TAG_PAGES; ) {
      const reply = await this.request(path)
      const list = await readJson(TagList, reply).catch(() => undefined)
      if (reply.status !== 200 || list === undefined) break
      pages.push(list.tags)
      // Only the query is taken, so the next page cannot be on another host.
      const query = /<[^>?]*(\?[^>]*)>\s*;\s*rel="?next/.exec(String(reply.message.headers.link))?.[1]
      path = query && `tags/list${query}`
    }
    if (pages.length > 0) return notAmong(`tag ${JSON.stringify(tag)}`, 'tags', pages.flat())
    return new CidfsError('ENOENT', `${this.#base.host} has no image ${name}:${tag}, and lists no tags for ${name}`)
  }
}

const readJson = async <T extends v.GenericSchema>(schema: T, reply: Reply): Promise<v.InferOutput<T>> =>
  parseDocument(schema, await readDocument(bodyOf(reply), 'the reply'), 'the reply')
