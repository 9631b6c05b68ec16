import { getSystemErrorMap } from 'node:util'
import { CidfsError, errnoOf, messageOf } from '../../errors.js'
import { type Name, quoteName } from '../../unixfs/name.js'

/** Names the step and the path once, with the system's own words and without Node's repeat of the call. */
export function localFailure(step: string, path: Name, cause: unknown): CidfsError {
  const reason = getSystemErrorMap().get((cause as { errno?: number }).errno ?? 0)?.[1] ?? messageOf(cause)
  return new CidfsError(errnoOf(cause), `cannot ${step} ${quoteName(path)}: ${reason}`, { cause })
}
