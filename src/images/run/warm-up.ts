// A program that starts from a remote image finds what it needs one round trip at a time. Most of that can be foreseen,
// and fetched side by side. Nothing here fails: the container meets whatever is wrong itself.
import { readWhole } from '../../unixfs/file-reader.js'
import type { Name } from '../../unixfs/name.js'
import { needsOf } from './elf.js'
import type { Resolved, RootFiles } from './root-files.js'

/** Of a larger file, a start is likely to use only a part. */
const MAX_FILE_BYTES = 8 * 1024 * 1024
const MAX_TOTAL_BYTES = 32 * 1024 * 1024

const MULTIARCH = `${{ x64: 'x86_64', arm64: 'aarch64' }[process.arch as string] ?? process.arch}-linux-gnu`
const LIBRARY_PATH = [
  '/usr/local/lib',
  `/lib/${MULTIARCH}`,
  `/usr/lib/${MULTIARCH}`,
  '/lib64',
  '/usr/lib64',
  '/lib',
  '/usr/lib',
]
/** What the runtime, the loader and the C library look at, whatever the program. */
const USUAL_PATHS = [
  ...[
    '/proc',
    '/sys',
    '/dev',
    '/var/run',
    '/bin',
    '/sbin',
    '/usr/bin',
    '/usr/sbin',
    '/usr/local/bin',
    '/usr/local/sbin',
  ],
  ...['/etc/passwd', '/etc/group', '/etc/hosts', '/etc/nsswitch.conf', '/etc/ld.so.cache'],
]
const USUAL_LIBRARY = 'libc.so.6'
/** The first word of a command in a shell script. */
const COMMAND_WORD = /(?:^|[;&|(`\n]) *(?:exec +)?([\w./-]+)/g
const MAX_PROGRAMS = 4

export class WarmUp {
  readonly #files: RootFiles
  readonly #seen = new Set<Name>()
  readonly #started: Promise<unknown>
  #room = MAX_TOTAL_BYTES

  /** Starts on what does not depend on the config. */
  constructor(files: RootFiles) {
    this.#files = files
    const usual = USUAL_PATHS.map((path) => this.#fetch(path, [], []))
    this.#started = Promise.all([...usual, this.#fetch(USUAL_LIBRARY, LIBRARY_PATH, [])])
  }

  /** Resolves when all is here, with what this command needs. */
  async include([program = '', flag, script = '']: readonly Name[], programPath: readonly Name[]): Promise<void> {
    const isScript = program.endsWith('sh') && flag === '-c'
    const called = isScript ? Array.from(script.matchAll(COMMAND_WORD), ([, word]) => word as Name) : []
    const programs = [...new Set([program, ...called])].slice(0, MAX_PROGRAMS)
    await Promise.all([this.#started, ...programs.map((name) => this.#fetch(name, programPath, programPath))])
  }

  async #fetch(name: Name, searched: readonly Name[], programPath: readonly Name[]): Promise<void> {
    const { dag } = this.#files
    try {
      const paths = name.includes('/') ? [name] : searched.map((directory) => `${directory}/${name}`)
      const found: Resolved[] = await Promise.all(paths.map((path) => this.#files.resolve(path)))
      const content = found.find((candidate) => candidate.content !== undefined)?.content
      if (content === undefined || content.size > Math.min(MAX_FILE_BYTES, this.#room)) return
      // What is here came with the whole image, or with an earlier run.
      if (this.#seen.has(content.cid) || dag.store.localSize(content.cid) !== undefined) return
      this.#seen.add(content.cid)
      this.#room -= content.size
      const { programs, libraries } = needsOf(await readWhole(dag, content))
      await Promise.all([
        ...programs.map((program) => this.#fetch(program, programPath, programPath)),
        ...libraries.map((library) => this.#fetch(library, LIBRARY_PATH, programPath)),
      ])
    } catch {
      // See above.
    }
  }
}
