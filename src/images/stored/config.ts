// An image's config as it is stored: in one form, whichever tool last wrote it.
import * as v from 'valibot'
import { Config, parseDocument } from '../documents.js'

const text = v.nullish(v.string())
const texts = v.nullish(v.array(v.string()))

const Step = v.looseObject({ empty_layer: v.nullish(v.boolean()) })

export const StoredConfig = v.looseObject({
  ...Config.entries,
  config: v.nullish(
    v.looseObject({ User: text, Env: texts, Entrypoint: texts, Cmd: texts, WorkingDir: text, StopSignal: text }),
  ),
  history: v.nullish(v.array(Step)),
})

export type StoredConfig = v.InferOutput<typeof StoredConfig>
export type Step = v.InferOutput<typeof Step>

// The rest is what Docker notes about the build, which a conversion to OCI's format drops.
const TOP_FIELDS = ['created', 'author', 'architecture', 'variant', 'os', 'os.version', 'os.features', 'rootfs']
const RUN_FIELDS = [
  ...['User', 'ExposedPorts', 'Env', 'Entrypoint', 'Cmd', 'Volumes', 'WorkingDir', 'Labels', 'StopSignal'],
  ...['Healthcheck', 'OnBuild', 'Shell'],
]
const STEP_FIELDS = ['created', 'author', 'created_by', 'comment', 'empty_layer']

type Fields = Record<string, unknown>

const isObject = (value: unknown): value is Fields => typeof value === 'object' && value !== null

/** Go leaves these out when it writes a document again. */
const isEmpty = (value: unknown): boolean => !value || (isObject(value) && Object.keys(value).length === 0)

/** Go also writes a time with no zeros at the end of its fraction, and UTC as Z. */
const plainTime = (time: string): string =>
  time.replace(/(?:(\.\d*[1-9])0*|\.0+)(?=Z|[+-])/, '$1').replace(/[+-]00:00$/, 'Z')

function pick(from: unknown, keys: readonly string[]): Fields {
  const picked: Fields = {}
  for (const key of keys) {
    const value = isObject(from) ? from[key] : undefined
    if (!isEmpty(value)) picked[key] = key === 'created' && typeof value === 'string' ? plainTime(value) : value
  }
  return picked
}

/** A replacer for `JSON.stringify`. */
export const sortKeys = (_: string, value: unknown): unknown =>
  isObject(value) && !Array.isArray(value)
    ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)))
    : value

export function encodeConfig(config: Config): Buffer {
  const history = Array.isArray(config.history) ? config.history.map((step) => pick(step, STEP_FIELDS)) : []
  const fields = { ...pick(config, TOP_FIELDS), config: pick(config.config, RUN_FIELDS) }
  return Buffer.from(`${JSON.stringify(history.length > 0 ? { ...fields, history } : fields, sortKeys, 2)}\n`)
}

export const decodeConfig = (bytes: Buffer): StoredConfig => parseDocument(StoredConfig, bytes, 'its config.json')
