import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { CidfsError } from '../errors.js'
import { PEER_ADDRESS_FORM, parsePeerAddress, peerIdIn } from './peer-address.js'
import type { Overrides, PeerSettings } from './settings.js'
import { invalid, type Values } from './values.js'

/** What "auto" stands for in Bootstrap. */
const PUBLIC_BOOTSTRAP = [
  '/dnsaddr/bootstrap.libp2p.io/p2p/QmNnooDu7bfjPFoTZYxMNLWUQJyrVwtbZg5gBMjTezGAJN',
  '/dnsaddr/bootstrap.libp2p.io/p2p/QmQCU2EcMqAqQPR2i9bChDtGNJchTbq5TbXJJ16u19uLTa',
  '/dnsaddr/bootstrap.libp2p.io/p2p/QmbLHAnMoJPWSCR5Zhtx6BHJX9KiKNN6tpvbUcqanj75Nb',
  '/dnsaddr/bootstrap.libp2p.io/p2p/QmcZf59bWwK5XFi76CZX8cbJ4BhTzzA3gU1ZjYZcYW3dwt',
  '/dnsaddr/va1.bootstrap.libp2p.io/p2p/12D3KooWKnDdG3iXw9eTFijk3EWSunZcFi54Zka4wmtqtt6rPxc8',
  '/ip4/104.131.131.82/tcp/4001/p2p/QmaCpDMGvV2BGHeYERUEnRQAwe3N8SzbUtfsmvsqQLuvuJ',
  '/ip4/104.131.131.82/udp/4001/quic-v1/p2p/QmaCpDMGvV2BGHeYERUEnRQAwe3N8SzbUtfsmvsqQLuvuJ',
]
/** Not Kubo's 4001, so that a Kubo can still be started on this machine. */
const PORT = 4011
const LISTEN = ['/ip4/0.0.0.0', '/ip6/::'].flatMap((host) => [`${host}/tcp/${PORT}`, `${host}/udp/${PORT}/quic-v1`])
const REPROVIDE_MS = 22 * 3600_000

/** The key of a private network, which lies beside the config file. */
export function findSwarmKey(configDir: string | undefined): string | undefined {
  const path = configDir === undefined ? undefined : join(configDir, 'swarm.key')
  return path !== undefined && existsSync(path) ? path : undefined
}

export function flaggedPeers({ peer = [] }: Overrides): string[] {
  // The output of `peer id` may be given whole.
  return peer
    .flatMap((text) => text.trim().split(/\s+/))
    .map((text) => {
      const address = parsePeerAddress(text)
      if (address !== undefined) return address
      throw new CidfsError('EINVAL', `--peer must be ${PEER_ADDRESS_FORM}, not ${JSON.stringify(text.slice(0, 200))}`)
    })
}

interface Context {
  /** Those of --peer. */
  readonly flagged: readonly string[]
  /** No flag names a remote. */
  readonly useDefaults: boolean
  /** Nor does the file turn the defaults off. */
  readonly useAuto: boolean
  readonly swarmKeyPath: string | undefined
}

/** Undefined if the peer would have no way to meet another. */
export function peerSettings(values: Values, context: Context): PeerSettings | undefined {
  const { flagged, useDefaults, useAuto, swarmKeyPath } = context
  const dht = dhtMode(values)
  const usePublic = useAuto && swarmKeyPath === undefined && dht !== 'off'
  // Kubo used to write the public defaults into its file.
  const isPublic = (entry: string): boolean => PUBLIC_BOOTSTRAP.some((known) => peerIdIn(known) === peerIdIn(entry))
  const bootstrap = (values.get('Bootstrap') ?? ['auto']).flatMap((entry) =>
    entry === 'auto' ? (usePublic ? PUBLIC_BOOTSTRAP : []) : usePublic || !isPublic(entry) ? entry : [],
  )
  const useRelays = values.get('Swarm.RelayClient.Enabled') ?? true
  const staticRelays = useRelays ? (values.get('Swarm.RelayClient.StaticRelays') ?? []) : []
  const peering = [...flagged, ...(values.get('Peering.Peers') ?? []).flat()]
  const mdns = useDefaults && (values.get('Discovery.MDNS.Enabled') ?? useAuto)
  const listen = values.get('Addresses.Swarm')
  const reachesOut = mdns || bootstrap.length + peering.length + staticRelays.length > 0
  if (!reachesOut && !(useDefaults && listen?.length)) return undefined
  return {
    isRequested: flagged.length > 0,
    reachesOut,
    bootstrap,
    peering,
    mdns,
    dht,
    loopbackOnLan: values.get('Routing.LoopbackAddressesOnLanDHT') ?? false,
    listen: listen ?? LISTEN,
    announce: values.get('Addresses.Announce') ?? [],
    appendAnnounce: values.get('Addresses.AppendAnnounce') ?? [],
    noAnnounce: values.get('Addresses.NoAnnounce') ?? [],
    addressFilters: values.get('Swarm.AddrFilters') ?? [],
    connections: connectionLimits(values),
    useRelays,
    staticRelays,
    provide: provideSettings(values),
    swarmKeyPath,
  }
}

function dhtMode(values: Values): PeerSettings['dht'] {
  const type = values.get('Routing.Type') ?? 'auto'
  if (type === 'custom') {
    const isDht = (name: string): boolean => values.get('Routing.Routers.*.Type', name) === 'dht'
    return values.names('Routing.Routers').some(isDht) ? 'auto' : 'off'
  }
  if (type === 'none' || type === 'delegated') return 'off'
  return type === 'dhtserver' ? 'server' : type.endsWith('client') ? 'client' : 'auto'
}

function connectionLimits(values: Values): PeerSettings['connections'] {
  if (values.get('Swarm.ConnMgr.Type') === 'none') return { low: 512, high: 512, graceMs: 0 }
  const [givenLow, givenHigh] = [values.get('Swarm.ConnMgr.LowWater'), values.get('Swarm.ConnMgr.HighWater')]
  const high = givenHigh || Math.max(96, givenLow ?? 0)
  const low = givenLow ?? Math.min(32, high)
  if (low > high) throw invalid(['Swarm.ConnMgr.LowWater'], 'no more than Swarm.ConnMgr.HighWater', low)
  return { low, high, graceMs: values.get('Swarm.ConnMgr.GracePeriod') ?? 20_000 }
}

function provideSettings(values: Values): PeerSettings['provide'] {
  const intervalMs = values.get('Provide.DHT.Interval') ?? values.get('Reprovider.Interval') ?? REPROVIDE_MS
  const strategy = values.get('Provide.Strategy') ?? values.get('Reprovider.Strategy')
  if (values.get('Provide.Enabled') === false || intervalMs === 0) return undefined
  return { intervalMs, rootsOnly: strategy === 'roots' }
}
