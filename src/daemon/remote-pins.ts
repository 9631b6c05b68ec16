import { setTimeout as sleep } from 'node:timers/promises'
import { MAX_TIMER_MS } from '../config/network.js'
import { messageOf } from '../errors.js'
import { LOCAL_KEY } from '../names/keystore.js'
import type { PinRequest, PinService, RemotePin } from '../remote/pin-service.js'
import { type PushOptions, pushTree, releasePin } from '../remote/push.js'
import { type Cid, formatCid } from '../repo/cid.js'
import { MFS_ROOT } from '../repo/roots.js'
import type { Session } from './session.js'

/** The name of Kubo's pin of /mfs. */
const PIN_NAME = 'cidfs-mfs'
/** Holds the version of /mfs that Kubo pins. */
const SENT_ROOT = `${MFS_ROOT}.sent`

/** Asks a service to pin a tree. It fetches the tree over IPFS, so the attached Kubo is given it first. */
export async function pinAtService(
  { remotes, log }: Session,
  service: PinService,
  request: Omit<PinRequest, 'origins'>,
  options: PushOptions = {},
): Promise<RemotePin> {
  const { kubo } = remotes
  const { signal } = options
  if (kubo !== undefined) await pushTree(kubo, remotes.store, request.cid, options)
  const pin = await service.add({ ...request, origins: (await kubo?.addresses(signal)) ?? [] }, signal)
  if (kubo === undefined && pin.status !== 'pinned') {
    log.warn(`no Kubo is attached, so ${service.settings.name} can pin ${formatCid(pin.cid)} only if others provide it`)
  }
  // Only a shortcut: the service can find the data without it.
  if (pin.delegates.length > 0)
    await kubo?.run('swarm/connect', { query: { arg: pin.delegates } }, signal).catch(() => {})
  return pin
}

/** Keeps the last commit of /mfs pinned at each service whose MFS policy is on. Returns a function that stops it. */
export function followMfsPolicies(session: Session): () => Promise<void> {
  const controller = new AbortController()
  const { signal } = controller
  const follow = async (service: PinService, intervalMs: number): Promise<void> => {
    let last: RemotePin | undefined
    while (!signal.aborted) {
      try {
        const cid = session.repo.roots.get(MFS_ROOT)
        const isDone = last !== undefined && last.cid === cid && last.status === 'pinned'
        if (cid !== undefined && !isDone) last = await repin(session, service, cid, last, signal)
      } catch (error) {
        if (!signal.aborted) session.log.warn(`/mfs is not pinned remotely: ${messageOf(error)}`)
      }
      await sleep(Math.min(intervalMs, MAX_TIMER_MS), undefined, { signal, ref: false }).catch(() => {})
    }
  }
  const running = session.remotes.pinServices.map((service) => {
    const policy = service.settings.mfs
    return policy && follow(service, policy.intervalMs)
  })
  return async () => {
    controller.abort()
    await Promise.all(running)
  }
}

async function repin(
  session: Session,
  service: PinService,
  cid: Cid,
  last: RemotePin | undefined,
  signal: AbortSignal,
): Promise<RemotePin> {
  const { repo, remotes, names } = session
  const identity = (await names.keys.describe(LOCAL_KEY)).name
  const chosen = service.settings.mfs?.pinName
  const name = chosen || `policy/${identity}/mfs`
  // A Kubo that reads the same config pins its own MFS under the same chosen name, and that pin must stay.
  const isOurs = (pin: RemotePin): boolean =>
    pin.name === name && (!chosen || pin.meta.cidfs === identity || pin.id === last?.id)
  const existing = (await service.list({ name }, signal)).find(isOurs)
  if (existing?.cid === cid && existing.status !== 'failed') return existing

  return repo.blocks.withLease(async (hold) => {
    await hold(cid)
    const previous = repo.roots.get(SENT_ROOT)
    const request = { cid, name, meta: { cidfs: identity }, replaces: existing?.id }
    try {
      return await pinAtService(session, service, request, { passing: PIN_NAME, previous, signal })
    } finally {
      if (remotes.kubo !== undefined && previous !== cid) {
        if (previous !== undefined) await releasePin(remotes.kubo, previous, PIN_NAME, signal)
        await repo.roots.set(SENT_ROOT, cid)
      }
    }
  })
}
