// A site's `_redirects` file, as https://specs.ipfs.tech/http-gateways/web-redirects-file/ defines it.
import type { Name } from '../unixfs/name.js'
import { HttpError } from './http-error.js'
import { encodeName, encodeValue, percentEscape } from './url-path.js'

export const MAX_REDIRECTS_BYTES = 64 * 1024
/** Placeholders can repeat, so a short rule could otherwise make a target of any length. */
const MAX_TARGET_LENGTH = 16 * 1024
const STATUSES = ['200', '301', '302', '303', '307', '308', '404', '410', '451']

export interface Rule {
  /** Segments: a name, `:placeholder`, or last of all `*`. */
  readonly from: readonly Name[]
  readonly to: string
  readonly status: number
}

export const isRedirection = (status: number): boolean => status >= 300 && status < 400

export const badRedirects = (reason: string): HttpError => new HttpError(500, `could not parse _redirects: ${reason}`)

export function parseRules(file: Buffer): Rule[] {
  const lines = file
    .toString('latin1')
    .replace(/^\xef\xbb\xbf/, '')
    .split('\n')
  return lines.flatMap((line, index) => {
    const [source, to, status = '301', extra] = line.split(/[ \t\r]+/).filter(Boolean)
    if (source === undefined || source.startsWith('#')) return []
    const bad = (reason: string): HttpError => badRedirects(`line ${index + 1} ${reason}`)
    if (to === undefined || extra !== undefined || !source.startsWith('/')) throw bad('is not "/from to [status]"')
    if (!STATUSES.includes(status)) throw bad(`has a status other than ${STATUSES.join(', ')}`)
    const isUrl = isRedirection(Number(status)) && /^(https?|ip[fn]s):\/\//i.test(to)
    if (!isUrl && !to.startsWith('/')) throw bad('leads to neither a path nor, for a redirect, a URL')
    if (/\*./.test(source)) throw bad('has a * before the end of its path')
    const from = source.replace(/\*$/, '/*').split('/').filter(Boolean)
    const placeholders = from.filter((segment) => segment.startsWith(':'))
    if (new Set(placeholders).size < placeholders.length) throw bad('uses a placeholder twice')
    return { from, to: to.replace(/[^!-~]/g, percentEscape), status: Number(status) }
  })
}

/** The first rule that matches, with its placeholders filled in. */
export function applyRules(rules: readonly Rule[], names: readonly Name[]): Omit<Rule, 'from'> | undefined {
  for (const { from, to, status } of rules) {
    const values = match(from, names)
    if (values === undefined) continue
    const query = to.indexOf('?')
    let length = to.length
    const filled = to.replace(/:\w+/g, (placeholder, at: number) => {
      const value = values
        .get(placeholder)
        ?.map(query >= 0 && at > query ? encodeValue : encodeName)
        .join('/')
      length += value?.length ?? 0
      if (length > MAX_TARGET_LENGTH) throw new HttpError(414, 'the target of the _redirects rule is too long')
      return value ?? placeholder
    })
    return { to: filled, status }
  }
  return undefined
}

function match(from: readonly Name[], names: readonly Name[]): Map<string, readonly Name[]> | undefined {
  const values = new Map<string, readonly Name[]>()
  for (const [at, segment] of from.entries()) {
    const name = names[at]
    if (segment === '*') return values.set(':splat', names.slice(at))
    if (name === undefined) return undefined
    if (segment.startsWith(':')) values.set(segment, [name])
    else if (segment !== name && segment !== encodeName(name)) return undefined
  }
  return from.length === names.length ? values : undefined
}

/** A redirect keeps the visitor's query, whose values replace the rule's own. */
export function withQuery(to: string, query: URLSearchParams): string {
  if (query.size === 0) return to
  const [, path, own, fragment] = /^([^?#]*)(\?[^#]*)?(.*)$/.exec(to) as RegExpExecArray
  const kept = [...new URLSearchParams(own)].filter(([name]) => !query.has(name))
  return `${path}?${new URLSearchParams([...kept, ...query])}${fragment}`
}
