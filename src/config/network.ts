import { existsSync, statSync } from 'node:fs'
import { homedir } from 'node:os'
import { dirname, join, resolve } from 'node:path'
import { CidfsError } from '../errors.js'
import { authorizationFor, describeEndpoint, hideCredentials, parseEndpoint, socketEndpoint } from './address.js'
import { findSwarmKey, flaggedPeers, peerSettings } from './peer.js'
import type { Endpoint, KuboLocation, NetworkSettings, Overrides, PinService } from './settings.js'
import { DURATION_FORM, parseDuration } from './units.js'
import { invalid, type Values } from './values.js'

/** What "auto" stands for. Each list names more than one operator where more than one is known. */
const PUBLIC = {
  gateways: ['https://ipfs.filebase.io', 'https://trustless-gateway.link', 'https://4everland.io'],
  providerRouters: ['https://delegated-ipfs.dev', 'https://cid.contact'],
  nameRouters: ['https://delegated-ipfs.dev'],
}
const DEFAULT_TIMEOUT_MS = 30_000
/** The longest delay that a timer takes. */
export const MAX_TIMER_MS = 2 ** 31 - 1
const DEFAULT_REPIN_MS = 5 * 60_000

const NO_REMOTES = {
  kubo: undefined,
  peer: undefined,
  gateways: [],
  providerRouters: [],
  nameRouters: [],
  publishers: [],
  pinServices: [],
}

export const expandHome = (path: string): string => resolve(path.replace(/^~(?=\/|$)/, () => homedir()))

export function networkSettings(values: Values, overrides: Overrides, configDir?: string): NetworkSettings {
  const timeoutMs = Math.min(MAX_TIMER_MS, Math.ceil(timeoutOf(values, overrides)))
  if (overrides.offline) return { offline: true, timeoutMs, ...NO_REMOTES }

  const flagged = (overrides.gateway ?? []).map((text) => flagEndpoint('--gateway', text, 'an http(s) URL'))
  const peers = flaggedPeers(overrides)
  const useDefaults = overrides.kubo === undefined && flagged.length === 0 && peers.length === 0
  const type = values.get('Routing.Type')
  const useAuto = useDefaults && type !== 'none' && values.get('AutoConf.Enabled') !== false
  const swarmKeyPath = findSwarmKey(configDir)
  // What a private network holds must not be named to public services.
  const usePublic = useAuto && swarmKeyPath === undefined
  const expand = (list: readonly (Endpoint | 'auto')[] | undefined, defaults: string[]): Endpoint[] =>
    (list ?? ['auto']).flatMap((entry) =>
      entry !== 'auto' ? entry : usePublic ? defaults.map((url) => ({ url })) : [],
    )
  const routers = (method: string, list: (Endpoint | 'auto')[] | undefined, defaults: string[]): Endpoint[] => {
    if (type === 'custom') return customRouters(values, values.get('Routing.Methods.*.RouterName', method), new Set())
    return type === 'none' ? [] : expand(list, defaults)
  }
  const delegated = values.get('Routing.DelegatedRouters')
  return {
    offline: false,
    timeoutMs,
    kubo: kuboLocation(values, overrides, useDefaults),
    peer: peerSettings(values, { flagged: peers, useDefaults, useAuto, swarmKeyPath }),
    gateways: flagged.length > 0 ? flagged : expand(values.get('Remotes.Gateways'), PUBLIC.gateways),
    providerRouters: routers('find-providers', delegated, PUBLIC.providerRouters),
    nameRouters: routers('get-ipns', delegated, PUBLIC.nameRouters),
    publishers: routers('put-ipns', values.get('Ipns.DelegatedPublishers') ?? delegated, PUBLIC.nameRouters),
    pinServices: values.names('Pinning.RemoteServices').map((name) => pinService(values, name)),
  }
}

function timeoutOf(values: Values, { timeout }: Overrides): number {
  if (timeout === undefined) return values.get('Remotes.Timeout') ?? DEFAULT_TIMEOUT_MS
  const ms = parseDuration(timeout)
  if (!ms) throw invalid(['--timeout'], `${DURATION_FORM}, above zero`, timeout)
  return ms
}

function flagEndpoint(flag: string, text: string, form: string): Endpoint {
  const endpoint = parseEndpoint(/^[\w.-]+:\d+$/.test(text) ? `http://${text}` : text)
  if (endpoint !== undefined) return endpoint
  throw new CidfsError('EINVAL', `${flag} must be ${form}, not ${JSON.stringify(hideCredentials(text))}`)
}

/** The HTTP routers that a router of Routing.Routers is, or is made of. */
function customRouters(values: Values, name: string | undefined, seen: Set<string>): Endpoint[] {
  if (name === undefined || seen.has(name)) return []
  seen.add(name)
  const endpoint = values.get('Routing.Routers.*.Parameters.Endpoint', name)
  if (values.get('Routing.Routers.*.Type', name) === 'http') return endpoint ? [endpoint] : []
  const parts = values.get('Routing.Routers.*.Parameters.Routers', name) ?? []
  return parts.flatMap((part) => customRouters(values, part, seen))
}

function pinService(values: Values, name: string): PinService {
  const endpoint = values.get('Pinning.RemoteServices.*.API.Endpoint', name)
  if (endpoint === undefined) throw invalid(['Pinning.RemoteServices', name, 'API.Endpoint'], 'set', undefined)
  const mfs = {
    pinName: values.get('Pinning.RemoteServices.*.Policies.MFS.PinName', name) ?? '',
    intervalMs: values.get('Pinning.RemoteServices.*.Policies.MFS.RepinInterval', name) ?? DEFAULT_REPIN_MS,
  }
  const authorization = values.get('Pinning.RemoteServices.*.API.Key', name) ?? endpoint.authorization
  const isEnabled = values.get('Pinning.RemoteServices.*.Policies.MFS.Enable', name)
  return { name, endpoint: { ...endpoint, authorization }, mfs: isEnabled ? mfs : undefined }
}

const isKuboRepo = (directory: string): boolean =>
  ['datastore_spec', 'api', 'blocks/SHARDING'].some((name) => existsSync(join(directory, name)))

/** The secret in API.Authorizations that opens the whole RPC API, or else the first. */
export function kuboAuthorization(values: Values): string | undefined {
  const users = values.names('API.Authorizations')
  const opensAll = (user: string): boolean =>
    (values.get('API.Authorizations.*.AllowedPaths', user) ?? []).some((path) => '/api/v0/'.startsWith(path))
  return values.get('API.Authorizations.*.AuthSecret', users.find(opensAll) ?? users[0])
}

function kuboLocation(values: Values, overrides: Overrides, useDefaults: boolean): KuboLocation | undefined {
  const addresses = values.get('Addresses.API')
  // Port 0 is chosen when the daemon starts, and only its repo knows it.
  const configured = addresses?.find(({ url }) => new URL(url).port !== '0')
  const fromEnvironment = environmentAuthorization()
  const located = (endpoint?: Endpoint, repoDir?: string): KuboLocation => {
    // The file's secret is for the file's Kubo, and must not go to another.
    const isOther = endpoint && configured && describeEndpoint(endpoint) !== describeEndpoint(configured)
    const fromFile = isOther || endpoint === undefined ? undefined : kuboAuthorization(values)
    return {
      endpoint,
      repoDir,
      authorization: endpoint?.authorization ?? fromEnvironment ?? fromFile,
      isDefault: false,
    }
  }

  if (overrides.kubo !== undefined) {
    const path = expandHome(overrides.kubo)
    const found = overrides.kubo === '' || parseEndpoint(overrides.kubo) ? undefined : statIfAny(path)
    if (found?.isSocket()) return located(socketEndpoint(path))
    if (found?.isDirectory() && isKuboRepo(path)) return located(undefined, path)
    return located(
      flagEndpoint('--kubo', overrides.kubo, "a URL, a multiaddr, a Unix socket or a Kubo repo's directory"),
    )
  }
  if (addresses?.length === 0) return undefined
  const beside = overrides.config === undefined ? undefined : dirname(resolve(overrides.config))
  if (beside !== undefined && isKuboRepo(beside)) return located(configured, beside)
  if (configured !== undefined) return located(configured)
  if (!useDefaults || addresses !== undefined) return undefined
  return { ...located(undefined, expandHome(process.env.IPFS_PATH || '~/.ipfs')), isDefault: true }
}

function statIfAny(path: string): ReturnType<typeof statSync> {
  return existsSync(path) ? statSync(path) : undefined
}

function environmentAuthorization(): string | undefined {
  const secret = process.env.CIDFS_KUBO_AUTH
  const header = secret ? authorizationFor(secret) : undefined
  if (!secret || header !== undefined) return header
  throw invalid(['CIDFS_KUBO_AUTH'], '"TOKEN", "bearer:TOKEN" or "basic:USER:PASSWORD"', undefined)
}
