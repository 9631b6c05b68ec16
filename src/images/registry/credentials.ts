// The logins that `docker login`, `podman login` and `skopeo login` keep.
import { execFile } from 'node:child_process'
import { homedir } from 'node:os'
import { join } from 'node:path'
import * as v from 'valibot'
import { localFailure } from '../../archive/local/failure.js'
import { CidfsError, errnoOf } from '../../errors.js'
import { readIfPresent } from '../../repo/durable-file.js'
import { nameFromText } from '../../unixfs/name.js'
import { parseDocument } from '../documents.js'
import { canonicalHost, DOCKER_HUB } from '../reference.js'

const HELPER_TIMEOUT_MS = 60_000
const DOCKER_HUB_KEY = 'https://index.docker.io/v1/'
/** The user name with which a helper says that its secret is a refresh token. */
const TOKEN_USER = '<token>'

const text = v.nullish(v.string())
const DockerConfig = v.object({
  auths: v.nullish(
    v.record(
      v.string(),
      v.object({ auth: text, username: text, password: text, identitytoken: text, registrytoken: text }),
    ),
  ),
  credHelpers: v.nullish(v.record(v.string(), v.string())),
  credsStore: text,
})
const HelperReply = v.object({ Username: v.string(), Secret: v.string() })

export interface Credentials {
  /** The value of an Authorization header. */
  readonly basic?: string | undefined
  /** To be exchanged for a bearer token. */
  readonly refreshToken?: string | undefined
  /** To be sent to the registry as it is. */
  readonly bearerToken?: string | undefined
}

const basic = (pair: Buffer): string => `Basic ${pair.toString('base64')}`

/** Keys are hosts, or in older files URLs. podman's can name a namespace too, and then the nearest counts. */
function valueFor<T>(table: Readonly<Record<string, T>> | null | undefined, host: string, name: string): T | undefined {
  const hostOf = (key: string): string => canonicalHost(key.replace(/^https?:\/\/([^/]*).*|\/(v[12]\/?)?$/, '$1'))
  const entries = Object.entries(table ?? {})
  const within = entries.filter(([key]) => `${host}/${name}/`.startsWith(`${key}/`))
  return (within.sort(([a], [b]) => b.length - a.length)[0] ?? entries.find(([key]) => hostOf(key) === host))?.[1]
}

/** The file that is named outright, then Docker's, then podman's. */
function loginFiles(): string[] {
  const { REGISTRY_AUTH_FILE, DOCKER_CONFIG, XDG_RUNTIME_DIR, XDG_CONFIG_HOME } = process.env
  return [
    ...(REGISTRY_AUTH_FILE ? [REGISTRY_AUTH_FILE] : []),
    join(DOCKER_CONFIG || join(homedir(), '.docker'), 'config.json'),
    XDG_RUNTIME_DIR ? join(XDG_RUNTIME_DIR, 'containers/auth.json') : `/run/containers/${process.getuid?.()}/auth.json`,
    join(XDG_CONFIG_HOME || join(homedir(), '.config'), 'containers/auth.json'),
  ]
}

/** Undefined if there is no login for the repository `name`. With `directory`, only the `config.json` in it counts. */
export async function credentialsFor(host: string, directory?: string, name = ''): Promise<Credentials | undefined> {
  for (const path of directory === undefined ? loginFiles() : [join(directory, 'config.json')]) {
    const found = await credentialsIn(path, host, name)
    if (found !== undefined) return found
  }
  return undefined
}

async function credentialsIn(path: string, host: string, name: string): Promise<Credentials | undefined> {
  let bytes: Buffer | undefined
  try {
    bytes = readIfPresent(path)
  } catch (error) {
    // The runtime directory can be another user's, after `su`.
    if (errnoOf(error) === 'EACCES' && path.endsWith('/auth.json')) return undefined
    throw localFailure('read', nameFromText(path), error)
  }
  if (!bytes?.toString().trim()) return undefined
  const config = parseDocument(DockerConfig, bytes, path)
  const helper = valueFor(config.credHelpers, host, name) ?? config.credsStore
  const helped = helper ? await askHelper(helper, host === DOCKER_HUB ? DOCKER_HUB_KEY : host) : undefined
  if (helped !== undefined) return helped

  const { auth, username, password, identitytoken, registrytoken } = valueFor(config.auths, host, name) ?? {}
  const pair = auth ? Buffer.from(auth, 'base64') : username ? Buffer.from(`${username}:${password ?? ''}`) : undefined
  if (!pair && !identitytoken && !registrytoken) return undefined
  return {
    basic: pair && basic(pair),
    refreshToken: identitytoken || undefined,
    bearerToken: registrytoken || undefined,
  }
}

/** Undefined if the helper is not installed or has no login, so that public images can still be had. */
function askHelper(helper: string, server: string): Promise<Credentials | undefined> {
  const program = `docker-credential-${helper}`
  if (helper.includes('/'))
    throw new CidfsError('EINVAL', `${JSON.stringify(helper)} is not a credential helper's name`)
  return new Promise<Buffer | undefined>((resolve, reject) => {
    const child = execFile(program, ['get'], { encoding: 'buffer', timeout: HELPER_TIMEOUT_MS }, (error, output) => {
      if (error === null) resolve(output)
      else if (errnoOf(error) === 'ENOENT' || typeof error.code === 'number') resolve(undefined)
      else reject(new CidfsError('EIO', `${program} gave no answer`))
    })
    child.stdin?.on('error', () => {}).end(server)
  }).then((output) => {
    if (output === undefined) return undefined
    const { Username, Secret } = parseDocument(HelperReply, output, `the answer of ${program}`)
    if (Secret === '') return undefined
    return Username === TOKEN_USER ? { refreshToken: Secret } : { basic: basic(Buffer.from(`${Username}:${Secret}`)) }
  })
}
