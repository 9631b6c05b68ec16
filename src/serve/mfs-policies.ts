import { setTimeout as sleep } from 'node:timers/promises'
import { MAX_TIMER_MS } from '../config/network.js'
import { messageOf } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import { LOCAL_KEY } from '../names/keystore.js'
import { sendVersion } from '../remote/passing-pin.js'
import type { PinService, RemotePin } from '../remote/pin-service.js'
import { MFS_ROOT } from '../repo/roots.js'
import { requestPin } from '../session/remote-pins.js'
import type { Session } from '../session/session.js'

/** Keeps the last commit of /mfs pinned at each service whose MFS policy is on. Returns a function that stops it. */
export function followMfsPolicies(session: Session): () => Promise<void> {
  const controller = new AbortController()
  const { signal } = controller
  // The services share one pin at Kubo, so they take turns.
  let turn: Promise<unknown> = Promise.resolve()
  const follow = async (service: PinService, intervalMs: number): Promise<void> => {
    let last: RemotePin | undefined
    let complaint: string | undefined
    const update = async (): Promise<void> => {
      try {
        const cid = session.repo.roots.get(MFS_ROOT)
        const isDone = last !== undefined && last.cid === cid && last.status === 'pinned'
        if (cid !== undefined && !isDone) last = await repin(session, service, cid, last, signal)
        complaint = undefined
      } catch (error) {
        if (signal.aborted || complaint === messageOf(error)) return
        complaint = messageOf(error)
        session.log.warn(`/mfs is not pinned remotely: ${complaint}`)
      }
    }
    while (!signal.aborted) {
      turn = turn.then(update)
      await turn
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
  const isAsked = existing?.cid === cid && existing.status !== 'failed'
  if (isAsked && existing.status === 'pinned') return existing

  const request = { cid, name, meta: { cidfs: identity }, replaces: existing?.id }
  const ask = async (): Promise<RemotePin> => (isAsked ? existing : requestPin(session, service, request, signal))
  const { kubo, store } = remotes
  return kubo === undefined ? ask() : sendVersion({ repo, store, kubo }, { root: MFS_ROOT, cid }, signal, ask)
}
