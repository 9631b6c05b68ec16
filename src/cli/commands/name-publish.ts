import { DURATION_FORM, parseDuration } from '../../config/units.js'
import { CidfsError } from '../../errors.js'
import { formatCid } from '../../ipld/cid.js'
import { LOCAL_KEY } from '../../names/keystore.js'
import { type Pointer, parsePointer } from '../../names/name.js'
import { isSnapshotPath } from '../../session/history-paths.js'
import { isKuboPath } from '../../session/kubo-path.js'
import { withPath } from '../../session/locate.js'
import { askOwner } from '../../session/owner-methods.js'
import type { Session } from '../../session/session.js'
import { nameToText } from '../../unixfs/name.js'
import { loadNode } from '../../unixfs/node.js'
import { parsePath } from '../../unixfs/path.js'
import { defineCommand, UsageError, valueOption } from '../command.js'

function durationFlag(flag: string, text: string | undefined, min: number): number | undefined {
  const ms = text === undefined ? undefined : (parseDuration(text) ?? -1)
  if (ms === undefined || ms >= min) return ms
  throw new UsageError(`${flag} must be ${DURATION_FORM}${min > 0 ? `, of at least ${min / 1000}s` : ''}`)
}

/** Another name stays a name in the record, so that it is followed when it changes. All else becomes a CID. */
async function withTarget<T>(
  session: Session,
  label: string,
  text: string,
  use: (to: Pointer, isOwnTree?: boolean) => Promise<T>,
): Promise<T> {
  const { names } = session
  let path = text
  const parsed = isKuboPath(text) || isSnapshotPath(text) ? undefined : parsePath(text)
  if (parsed?.namespace === 'ipns' && !names.keys.has(parsed.name)) {
    const below = parsed.names.map(nameToText)
    if ((await names.keys.find(parsed.name)) !== label) {
      const pointer = parsePointer(['/ipns', parsed.name, ...below].join('/'))
      if (pointer === undefined) throw new CidfsError('ENOENT', `${parsed.name} is not a key, an IPNS name or a domain`)
      return use(pointer)
    }
    // This is how an imported key takes up what it has published elsewhere.
    if (names.own.valueOf(label) === undefined) path = [(await names.resolve(parsed.name)).path, ...below].join('/')
  }
  const isOwnTree =
    path === text &&
    parsed?.namespace === 'ipns' &&
    parsed.names.length === 0 &&
    (await names.keys.find(parsed.name)) === label
  return withPath(session, path, async ({ cid }) => {
    await loadNode(session.dag, cid)
    return use({ namespace: 'ipfs', root: formatCid(cid), below: [] }, isOwnTree)
  })
}

export const command = defineCommand({
  options: (parser) =>
    parser
      .positional('path', { type: 'string', demandOption: true, describe: '/ipfs/…, /ipns/…, /mfs/… or a CID' })
      .options({
        key: valueOption(`The key, whose directory this replaces (default: ${LOCAL_KEY})`),
        lifetime: valueOption('How long the record is valid (default: Ipns.RecordLifetime)'),
        ttl: valueOption('How long readers may cache it (default: Ipns.RecordTTL)'),
      })
      .example('$0 name publish /mfs/site --key site', 'publish the site as it is now'),

  async run({ path, key = LOCAL_KEY, lifetime, ttl }, context) {
    const terms = { lifetimeMs: durationFlag('--lifetime', lifetime, 1000), ttlMs: durationFlag('--ttl', ttl, 0) }
    const session = await context.session()
    const { label } = await session.names.keys.describe((await session.names.keys.find(key)) ?? key)
    const result = await withTarget(session, label, path, (target, isOwnTree = false) =>
      askOwner(session, 'publish', { label, target, terms, isOwnTree }),
    )
    const { name, value, previous, state } = result
    if (previous !== null && previous !== value) context.out.note(`ipns/${label} was ${previous}`)
    if (state === 'local') context.out.note('signed, and kept here: there is no Kubo, peer or router to send it to')
    if (state === 'pending') context.out.note('signed, and not yet sent: a mount keeps trying; see `cidfs status`')
    context.out.result(name, result)
  },
})
