// Whether a key has a record out there that would win over ours. A DHT takes any put and keeps the higher sequence, so
// only a lookup can tell.
import { messageOf } from '../errors.js'
import { firstAnswer } from '../remote/failover.js'
import { asFailure, RemoteFailure } from '../remote/failure.js'
import { interrupted } from '../remote/patience.js'
import type { Remotes } from '../remote/remotes.js'
import type { RecordSource } from '../remote/source.js'
import type { KeyName } from './name.js'
import { type IpnsRecord, isNewer, verifyRecord } from './record.js'

/** The wait for a remote that is only read from. Such a gateway may well be dead, and must not hold up publishing. */
const BYSTANDER_MS = 5000
/** How a router and Kubo say that they gave up before their search ended. */
const GAVE_UP = /HTTP (408|504)|deadline exceeded/

export interface Rivalry {
  /** The newest valid record that anyone has. */
  readonly rival: IpnsRecord | undefined
  /** Set if no destination has answered, so that a newer record may exist. Says why. */
  readonly doubt: string | undefined
}

export interface RivalSearch {
  readonly name: KeyName
  /** For each destination. */
  readonly waitMs: number
  /** Also asks the remotes that records are not sent to. */
  readonly asksAll: boolean
  readonly signal: AbortSignal
}

/** Waits for every destination, since the quickest may be the most out of date. Silence is not taken for "none". */
export async function searchRival(remotes: Remotes, { name, waitMs, asksAll, signal }: RivalSearch): Promise<Rivalry> {
  const { kubo, publishers, recordSources } = remotes
  const destinations = (kubo ? [kubo] : publishers).flatMap((sink): RecordSource[] =>
    isSource(sink) ? [sink] : recordSources.filter((source) => source.name === sink.name),
  )
  const isBystander = (source: RecordSource): boolean => destinations.every((each) => each.name !== source.name)
  const bystanders = asksAll ? recordSources.filter(isBystander) : []
  let rival: IpnsRecord | undefined

  const ask = async (source: RecordSource, ms: number): Promise<void> => {
    const record = await firstAnswer([source], ms, signal, (_, attempt) => recordAt(source, name, attempt))
    if (record !== undefined && isNewer(record, rival)) rival = record
  }
  const [answers] = await Promise.all([
    Promise.allSettled(destinations.map((source) => ask(source, waitMs))),
    Promise.allSettled(bystanders.map((source) => ask(source, Math.min(waitMs, BYSTANDER_MS)))),
  ])
  if (signal.aborted) throw interrupted()
  const failures = answers.flatMap((answer) => (answer.status === 'rejected' ? messageOf(answer.reason) : []))
  return { rival, doubt: failures.length === answers.length ? failures.join('; ') || 'nobody can be asked' : undefined }
}

const isSource = (remote: object): remote is RecordSource => 'getRecord' in remote

/** Undefined if the source has looked and has none. A record that is invalid or has lapsed wins over nothing. */
async function recordAt(source: RecordSource, name: KeyName, signal: AbortSignal): Promise<IpnsRecord | undefined> {
  try {
    return await verifyRecord(name, await source.getRecord(name, signal)).catch(() => undefined)
  } catch (error) {
    const { kind, message } = asFailure(error)
    if (kind !== 'missing') throw error
    if (GAVE_UP.test(message)) throw new RemoteFailure('missing', `its search did not end (${message})`)
    return undefined
  }
}
