import { MAX_TIMER_MS } from '../config/network.js'
import { messageOf } from '../errors.js'
import type { GcResult } from '../repo/gc.js'
import type { Session } from '../session/session.js'

/** Every `GCPeriod`, collects if the packs are above the watermark. Returns a function that stops it and waits. */
export function collectPeriodically(session: Session, collect: () => Promise<GcResult>): () => Promise<void> {
  const { storageMax, gcWatermark, gcPeriodMs } = session.settings.datastore
  let running: Promise<void> | undefined
  const check = async (): Promise<void> => {
    try {
      if (session.repo.space.used() <= (storageMax * gcWatermark) / 100) return
      session.log.debug(`gc freed ${(await collect()).freedBytes} bytes`)
    } catch (error) {
      session.log.warn(messageOf(error))
    }
  }
  const tick = (): void => {
    running ??= check().finally(() => {
      running = undefined
    })
  }
  const timer = gcPeriodMs > 0 ? setInterval(tick, Math.min(gcPeriodMs, MAX_TIMER_MS)).unref() : undefined
  return async () => {
    clearInterval(timer)
    await running
  }
}
