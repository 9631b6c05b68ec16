import { setTimeout as sleep } from 'node:timers/promises'
import { CidfsError, errnoOf, messageOf } from '../errors.js'
import { firstAnswer, type Patience } from '../remote/failover.js'
import { RemoteFailure } from '../remote/failure.js'
import { interrupted, onAbort } from '../remote/patience.js'
import type { Remotes } from '../remote/remotes.js'
import type { RecordSource } from '../remote/source.js'
import type { KeyName } from './name.js'
import { type IpnsRecord, isNewer, verifyRecord } from './record.js'

/** Once one remote has answered, the others have this long to bring something newer. */
const GRACE_MS = 1000

/** Asks every remote at once, since any one may be out of date, and returns the newest valid record. */
export async function searchRecord(
  remotes: Remotes,
  name: KeyName,
  outer?: AbortSignal,
  patience: Patience<RecordSource> = {},
): Promise<IpnsRecord> {
  const { recordSources, settings } = remotes
  const controller = new AbortController()
  const { signal } = controller
  const stopListening = onAbort(outer, () => controller.abort())
  const silent = new Set(recordSources)
  const failures: unknown[] = []
  let best: IpnsRecord | undefined

  const ask = async (source: RecordSource): Promise<void> => {
    try {
      const record = await firstAnswer(
        [source],
        settings.timeoutMs,
        signal,
        async (_, attempt) =>
          verifyRecord(name, await source.getRecord(name, attempt)).catch((error) => {
            throw new RemoteFailure('missing', messageOf(error))
          }),
        patience,
      )
      if (isNewer(record, best)) best = record
    } catch (error) {
      if (signal.aborted) return
      failures.push(error)
    }
    silent.delete(source)
    if (best === undefined || silent.size === 0) return
    if ([...silent].some(({ health }) => !health.isResting))
      await sleep(GRACE_MS, undefined, { signal }).catch(() => {})
    for (const { health } of silent) health.rest()
    controller.abort()
  }
  // The last to answer must end the others' wait.
  await Promise.all(recordSources.map((source) => ask(source).then(() => silent.size === 0 && controller.abort())))
  stopListening()

  if (outer?.aborted) throw interrupted()
  if (best !== undefined) return best
  const code = failures.some((error) => errnoOf(error) === 'ETIMEDOUT') ? 'ETIMEDOUT' : 'EIO'
  throw new CidfsError(code, failures.map(messageOf).join('; ') || 'there is no remote to ask')
}
