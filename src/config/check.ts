import { messageOf } from '../errors.js'
import { type Document, isSection } from './document.js'
import { isKubosWhenEmpty, sortPath, suggestKey } from './keys.js'
import { settingsOf } from './load.js'
import { convert, invalid } from './values.js'

export interface ConfigReport {
  readonly honoured: string[]
  /** Left to the attached Kubo. */
  readonly kubo: string[]
  readonly unknown: { readonly key: string; readonly suggestion: string | null }[]
  /** One message for each bad value, which starts with its key. */
  readonly errors: string[]
}

/** Sorts every key of a document, and checks the value of every honoured one. */
export function checkConfig(document: Document): ConfigReport {
  const report: ConfigReport = { honoured: [], kubo: [], unknown: [], errors: [] }
  const attempt = (check: () => unknown): void => {
    try {
      check()
    } catch (error) {
      report.errors.push(messageOf(error))
    }
  }
  const visit = (path: string[], value: unknown): void => {
    const sort = sortPath(path)
    const key = path.join('.')
    if (sort.kind === 'honoured') {
      report.honoured.push(key)
      attempt(() => convert(sort.key, path, value))
    } else if (sort.kind === 'kubo') report.kubo.push(key)
    else if (sort.kind === 'unknown') report.unknown.push({ key, suggestion: suggestKey(path) ?? null })
    else if (isSection(value) && Object.keys(value).length === 0 && isKubosWhenEmpty(key)) report.kubo.push(key)
    else if (isSection(value)) for (const [name, child] of Object.entries(value)) visit([...path, name], child)
    else if (value !== null) report.errors.push(invalid(path, 'an object', undefined).message)
  }
  visit([], document)
  // What remains are the rules that span keys.
  if (report.errors.length === 0) attempt(() => settingsOf(document, {}))
  return report
}
