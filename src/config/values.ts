import * as v from 'valibot'
import { CidfsError } from '../errors.js'
import { hideCredentials } from './address.js'
import { type Document, isSection, valueAt } from './document.js'
import { HONOURED, isSecretField, type Key } from './keys.js'

type ValueOf<K extends Key> = v.InferOutput<(typeof HONOURED)[K]>

/** A value as its key's type. Undefined where Kubo would use the default. Throws EINVAL, naming `path`. */
export function convert<K extends Key>(key: K, path: readonly string[], value: unknown): ValueOf<K> | undefined {
  const isBlank = value === '' && !key.startsWith('Addresses.')
  if (value === undefined || value === null || value === 'default' || isBlank) return undefined
  const result = v.safeParse(HONOURED[key], value)
  if (result.success) return result.output
  const [{ message, input, path: below = [] }] = result.issues
  const name = [...path, ...below.map((step) => step.key).filter((step) => typeof step === 'string')]
  const isQuoted =
    /^(0|[1-9]\d*|true|false)$/.test(String(value)) && typeof value === 'string' && fits(key, JSON.parse(value))
  throw invalid(name, isQuoted ? `${message}, without quotes` : message, input)
}

const fits = (key: Key, value: unknown): boolean => v.safeParse(HONOURED[key], value).success

export function invalid(path: readonly string[], form: string, value: unknown): CidfsError {
  const isShown = typeof value !== 'object' && value !== undefined && !isSecretField(path.at(-1) as string)
  const found = isShown ? `, not ${hideCredentials(JSON.stringify(value)).slice(0, 100)}` : ''
  return new CidfsError('EINVAL', `${path.join('.')} must be ${form}${found}`)
}

/** Typed access to a document. Only what is asked for is checked, so a flag can stand in for a bad value. */
export class Values {
  readonly #document: Document

  constructor(document: Document) {
    this.#document = document
  }

  /** `name` takes the place of the key's `*`. */
  get<K extends Key>(key: K, name = ''): ValueOf<K> | undefined {
    const path = key.split('.').map((step) => (step === '*' ? name : step))
    return convert(key, path, this.#at(path))
  }

  /** The names that the user chose within a section. */
  names(section: string): string[] {
    return Object.keys(this.#section(section.split('.')) ?? {})
  }

  #at(path: readonly string[]): unknown {
    const section = this.#section(path.slice(0, -1))
    return section && valueAt(section, path.slice(-1))
  }

  #section(path: readonly string[]): Document | undefined {
    const value = path.length === 0 ? this.#document : (this.#at(path) ?? undefined)
    if (value === undefined || isSection(value)) return value
    throw invalid(path, 'an object', undefined)
  }
}
