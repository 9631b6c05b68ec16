import { formatCid } from '../ipld/cid.js'
import type { PinRequest, PinService, RemotePin } from '../remote/pin-service.js'
import { pushTree } from '../remote/push.js'
import type { Session } from './session.js'

type Request = Omit<PinRequest, 'origins'>

/** Asks a service to pin a tree. It fetches the tree over IPFS, so the attached Kubo is given it first. */
export async function pinAtService(session: Session, service: PinService, request: Request): Promise<RemotePin> {
  const { kubo, store } = session.remotes
  if (kubo !== undefined) await pushTree(kubo, store, request.cid)
  return requestPin(session, service, request)
}

export async function requestPin(
  { remotes: { kubo }, log }: Session,
  service: PinService,
  request: Request,
  signal?: AbortSignal,
): Promise<RemotePin> {
  const pin = await service.add({ ...request, origins: (await kubo?.addresses(signal)) ?? [] }, signal)
  if (kubo === undefined && pin.status !== 'pinned') {
    log.warn(`no Kubo is attached, so ${service.settings.name} can pin ${formatCid(pin.cid)} only if others provide it`)
  }
  // Only a shortcut: the service can find the data without it.
  if (pin.delegates.length > 0)
    await kubo?.run('swarm/connect', { query: { arg: pin.delegates } }, signal).catch(() => {})
  return pin
}
