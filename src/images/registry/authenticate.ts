// Answers a registry's challenge, as Docker's token specification says.
import * as v from 'valibot'
import { CidfsError } from '../../errors.js'
import { readDocument } from '../digest.js'
import { parseDocument } from '../documents.js'
import type { Credentials } from './credentials.js'
import { bodyOf, type Transport } from './transport.js'

const TokenReply = v.object({ token: v.nullish(v.string()), access_token: v.nullish(v.string()) })
/** A scheme, or one of its parameters. */
const CHALLENGE_PART = /([\w.~+-]+)(?:\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,]*)))?/g

/** The parameters of each scheme in a WWW-Authenticate header. Names are in lower case. */
function parseChallenges(header: string): Map<string, Map<string, string>> {
  const schemes = new Map<string, Map<string, string>>()
  let parameters = new Map<string, string>()
  for (const [, name = '', quoted, bare] of header.matchAll(CHALLENGE_PART)) {
    const value = quoted?.replace(/\\(.)/g, '$1') ?? bare
    if (value !== undefined) parameters.set(name.toLowerCase(), value)
    else {
      parameters = new Map()
      schemes.set(name.toLowerCase(), parameters)
    }
  }
  return schemes
}

/** The Authorization header for a repository, or undefined if the credentials give none. */
export async function authenticate(
  transport: Transport,
  header: string,
  repository: string,
  actions: 'pull' | 'pull,push',
  credentials: Credentials = {},
): Promise<string | undefined> {
  const challenges = parseChallenges(header)
  const challenge = challenges.get('bearer')
  if (challenge === undefined) return challenges.has('basic') ? credentials.basic : undefined
  if (credentials.bearerToken) return bearer(credentials.bearerToken)

  const realm = challenge.get('realm') ?? ''
  if (!URL.canParse(realm)) throw new CidfsError('EIO', 'the registry names no valid token service')
  const url = new URL(realm)
  const { refreshToken, basic } = credentials
  const form = refreshToken
    ? new URLSearchParams({ grant_type: 'refresh_token', refresh_token: refreshToken, client_id: 'cidfs' })
    : undefined
  const parameters = form ?? url.searchParams
  const service = challenge.get('service')
  if (service) parameters.set('service', service)
  // Not the scope in the challenge: a registry must not get a token for more than this job.
  parameters.set('scope', `repository:${repository}:${actions}`)

  const reply = await transport.send(form ? { url, form } : { url, authorization: basic })
  if (reply.status !== 200) {
    reply.message.destroy()
    if ([400, 401, 403].includes(reply.status)) return undefined
    throw new CidfsError('EIO', `the token service at ${url.host} answers HTTP ${reply.status}`)
  }
  const what = `the reply of the token service at ${url.host}`
  const { token, access_token } = parseDocument(TokenReply, await readDocument(bodyOf(reply), what), what)
  return bearer(token || access_token || '')
}

function bearer(token: string): string {
  if (!/^[!-~]+$/.test(token)) throw new CidfsError('EIO', 'the token for the registry is missing or malformed')
  return `Bearer ${token}`
}
