// How users name images, in skopeo's spellings.
import { existsSync, statSync } from 'node:fs'
import { CidfsError } from '../errors.js'
import { DIGEST } from './digest.js'

export const DOCKER_HUB = 'docker.io'
const DOCKER_HUB_ALIASES = [DOCKER_HUB, 'index.docker.io', 'registry-1.docker.io']
export const STDIN = '-'
const FORMS = 'oci:DIR[:TAG], oci-archive:FILE, docker-archive:FILE or docker://HOST/NAME[:TAG|@DIGEST]'

const HOST = /^(?:[a-z0-9][a-z0-9.-]*|\[[0-9a-f:]+\])(?::\d{1,5})?$/i
// These two are the distribution specification's.
const NAME_PART = /^[a-z0-9]+(?:(?:\.|_|__|-+)[a-z0-9]+)*$/
const TAG = /^\w[\w.-]{0,127}$/

export interface Reference {
  /** With its port, if it has one. */
  readonly host: string
  readonly name: string
  readonly tag: string
  /** If there is one, it counts and the tag does not. */
  readonly digest: string | undefined
}

export interface LocalSource {
  /** Undefined for a bare path, whose content tells. */
  readonly format: 'oci' | 'docker' | undefined
  readonly path: string
  /** A tag, or `@` and a position. */
  readonly selector: string | undefined
}

/** An image in the local store of Docker or podman. */
export interface EngineSource {
  readonly engine: 'docker' | 'podman'
  readonly name: string
}

const ENGINES = { 'docker-daemon': 'docker', 'containers-storage': 'podman' } as const
/** What is meant as a file, however well it would do as a name on Docker Hub. */
const FILE_NAME = /^[^:]*\.(tar(\.\w+)?|t[gx]z|oci)(:|$)/

export const canonicalHost = (host: string): string =>
  DOCKER_HUB_ALIASES.includes(host.toLowerCase()) ? DOCKER_HUB : host.toLowerCase()

/** As Docker reads them: a first part that does not look like a host is a name on Docker Hub. */
export function tryParseReference(text: string): Reference | undefined {
  const [, named = '', tag = 'latest', digest] = /^([^@]*?)(?::([^:/@]*))?(?:@(.*))?$/s.exec(text) ?? []
  const parts = named.split('/')
  const hasHost = parts.length > 1 && /[.:]|^localhost$/.test(parts[0] as string)
  const host = hasHost ? canonicalHost(parts.shift() as string) : DOCKER_HUB
  if (host === DOCKER_HUB && parts.length === 1) parts.unshift('library')
  const isValid = HOST.test(host) && URL.canParse(`https://${host}`) && parts.every((part) => NAME_PART.test(part))
  if (!isValid || !TAG.test(tag) || (digest !== undefined && !DIGEST.test(digest))) return undefined
  return { host, name: parts.join('/'), tag, digest }
}

/** In the short form that Docker shows. */
export function formatReference({ host, name, tag, digest }: Reference): string {
  const repository = host === DOCKER_HUB ? name.replace(/^library\/(?=[^/]+$)/, '') : `${host}/${name}`
  return digest === undefined ? `${repository}:${tag}` : `${repository}@${digest}`
}

export function parseSource(text: string): Reference | LocalSource | EngineSource {
  const [, store, name = ''] = /^(docker-daemon|containers-storage):(.*)$/s.exec(text) ?? []
  if (store !== undefined) {
    if (!/^\w\S*$/.test(name)) throw new CidfsError('EINVAL', `write ${store}:NAME[:TAG]`)
    return { engine: ENGINES[store as keyof typeof ENGINES], name }
  }
  if (text.startsWith('docker://')) {
    const reference = tryParseReference(text.slice('docker://'.length))
    if (reference === undefined) throw new CidfsError('EINVAL', 'write docker://HOST/NAME[:TAG|@DIGEST], in lower case')
    return reference
  }
  const [, transport, rest = text] = /^(oci|oci-archive|docker-archive):(.*)$/s.exec(text) ?? []
  // A path may hold colons of its own, and so may what follows it.
  const ends = [rest.length, ...Array.from(rest.matchAll(/:/g), ({ index }) => index)]
  const reference = transport === undefined && !FILE_NAME.test(text) ? tryParseReference(text) : undefined
  // A directory that happens to be called `debian` does not stand in the way of `debian:12`.
  const counts = (path: string): boolean => reference === undefined || path === rest || mayHoldImage(path)
  const end = ends.find(
    (at) => rest.slice(0, at) === STDIN || (existsSync(rest.slice(0, at)) && counts(rest.slice(0, at))),
  )
  if (end === undefined && transport === undefined) {
    if (reference !== undefined) return reference
    throw new CidfsError('ENOENT', `there is no such file or directory; write a path, ${FORMS}`)
  }
  const at = end ?? ends[1] ?? rest.length
  const format = transport === undefined ? undefined : transport === 'docker-archive' ? 'docker' : 'oci'
  return { format, path: rest.slice(0, at), selector: rest.slice(at + 1) || undefined }
}

const mayHoldImage = (path: string): boolean =>
  !statSync(path).isDirectory() || existsSync(`${path}/index.json`) || existsSync(`${path}/manifest.json`)
