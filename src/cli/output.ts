import { createRequire } from 'node:module'
import type { SingleBar } from 'cli-progress'
import { formatBytes } from '../config/units.js'
import type { Log } from '../errors.js'

/** Quick work shows no bar. */
const PROGRESS_DELAY_MS = 400
/** Past this, messages that nobody is reading are dropped. */
const MAX_UNREAD_BYTES = 1024 * 1024

export { formatBytes }

/** Names come from strangers, and must not drive the terminal. */
export const oneLine = (text: string): string =>
  text.replace(/\p{Cc}/gu, (control) => `\\x${control.charCodeAt(0).toString(16).padStart(2, '0')}`)

interface OutputFlags {
  readonly json?: boolean | undefined
  readonly quiet?: boolean | undefined
  readonly verbose?: boolean | undefined
}

/** Results go to stdout, and everything else to stderr. */
export class Output implements Log {
  readonly #flags: OutputFlags
  #bar: SingleBar | undefined
  #timer: NodeJS.Timeout | undefined
  #showsTimes = false

  constructor(flags: OutputFlags) {
    this.#flags = flags
  }

  /** Prints the lines, or with --json the value. */
  result(lines: string | readonly string[], json: unknown): void {
    this.endProgress()
    const printed = this.#flags.json ? [JSON.stringify(json)] : [lines].flat().map(oneLine)
    process.stdout.write(printed.map((line) => `${line}\n`).join(''))
  }

  /** Something for the user that is not the result. */
  note(message: string): void {
    if (this.#flags.quiet || process.stderr.writableLength > MAX_UNREAD_BYTES) return
    const time = this.#showsTimes ? `${new Date().toISOString()} ` : ''
    process.stderr.write(`${this.#bar ? '\r\x1b[K' : ''}${time}${oneLine(message)}\n`)
  }

  /** For a server, once it is ready: messages begin with the time, unless systemd's journal adds its own. */
  becomeLog(): void {
    this.#showsTimes = !process.env.JOURNAL_STREAM
  }

  warn(message: string): void {
    this.note(`cidfs: warning: ${message}`)
  }

  debug(message: string): void {
    if (this.#flags.verbose) this.note(`cidfs: ${message}`)
  }

  /** On a terminal, shows how long work is going, until the result. Call the returned function with each step's bytes. */
  progress(label: string, totalBytes?: number): (bytes: number) => void {
    this.endProgress()
    if (!process.stderr.isTTY || this.#flags.quiet) return () => {}
    let done = 0
    this.#timer = setTimeout(() => {
      const bars = createRequire(import.meta.url)('cli-progress') as typeof import('cli-progress')
      const format = totalBytes ? `${label} {bar} {value} of {total}, {eta_formatted} left` : `${label} {value}`
      const formatValue = (value: number, _: unknown, type: string): string =>
        type === 'value' || type === 'total' ? formatBytes(value) : String(value)
      const options = { format: totalBytes === 0 ? `${label} {duration_formatted}` : format, formatValue }
      this.#bar = new bars.SingleBar({ ...options, clearOnComplete: true, linewrap: true }, bars.Presets.shades_classic)
      this.#bar.start(totalBytes || Number.MAX_SAFE_INTEGER, done)
    }, PROGRESS_DELAY_MS).unref()
    return (bytes) => {
      done += bytes
      this.#bar?.update(done)
    }
  }

  endProgress(): void {
    clearTimeout(this.#timer)
    this.#bar?.stop()
    this.#bar = undefined
  }
}
