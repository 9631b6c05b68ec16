import { HttpError } from './http-error.js'

/** What `?format=` can ask for, and the media type that asks for the same in `Accept`. */
export const FORMATS = {
  raw: 'application/vnd.ipld.raw',
  car: 'application/vnd.ipld.car',
  'ipns-record': 'application/vnd.ipfs.ipns-record',
  tar: 'application/x-tar',
  'dag-json': 'application/vnd.ipld.dag-json',
  'dag-cbor': 'application/vnd.ipld.dag-cbor',
  json: 'application/json',
  cbor: 'application/cbor',
} as const
export type Format = keyof typeof FORMATS

const BY_TYPE = new Map<string, Format>(Object.entries(FORMATS).map(([format, type]) => [type, format as Format]))

export interface Choice {
  /** Undefined for the content in its natural form. */
  readonly format: Format | undefined
  /** Those that `Accept` gives to the format's type. */
  readonly parameters: ReadonlyMap<string, string>
  readonly prefersHtml: boolean
}

/** Formats that a client checks against the CID, and that a browser saves and never runs. */
export const isTrustless = (format: Format | undefined): boolean =>
  format === 'raw' || format === 'car' || format === 'ipns-record'

/** The query comes before the header. */
export function chooseFormat(query: URLSearchParams, accept = ''): Choice {
  const named = query.get('format') || undefined
  if (named !== undefined && !Object.hasOwn(FORMATS, named)) {
    throw new HttpError(400, `format must be one of ${Object.keys(FORMATS).join(', ')}`)
  }
  const offers = accept
    .split(',')
    .map(parseOffer)
    .filter(({ weight }) => weight > 0)
    .sort((a, b) => b.weight - a.weight)
  const best = offers.find(({ type }) =>
    named ? BY_TYPE.get(type) === named : BY_TYPE.has(type) || type === 'text/html',
  )
  return {
    format: (named as Format | undefined) ?? BY_TYPE.get(best?.type ?? ''),
    parameters: best?.parameters ?? new Map(),
    prefersHtml: best?.type === 'text/html',
  }
}

function parseOffer(text: string): { type: string; weight: number; parameters: Map<string, string> } {
  const [type = '', ...rest] = text.toLowerCase().split(';')
  const parameters = new Map<string, string>()
  for (const parameter of rest) {
    const [name = '', value = ''] = parameter.split('=')
    parameters.set(name.trim(), value.trim().replaceAll('"', ''))
  }
  return { type: type.trim(), weight: Number(parameters.get('q') ?? 1), parameters }
}
