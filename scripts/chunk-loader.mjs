// Goes into dist/chunks/, and runs the bundled program. Node 20 keeps no compiled code for modules, so the chunks are
// scripts, which V8 can take ready-compiled.
import { createRequire } from 'node:module'

const require = createRequire(import.meta.url)
const { readFileSync, statSync } = require('node:fs')
const { fileURLToPath } = require('node:url')
const { Script } = require('node:vm')

/** V8 checks its own version and flags, but not how it was built. The size stands for that. */
const nodeBuild = () => `${process.version}-${process.platform}-${process.arch}-${statSync(process.execPath).size}`

export const compiledPathOf = (path) => `${path}.${nodeBuild()}.v8`

export const scriptOf = (path, cachedData) =>
  new Script(
    `(function (exports, require, __filename, __dirname, importMeta, importPackage) {${readFileSync(path, 'utf8')}\n})`,
    { filename: path, cachedData },
  )

function readCompiled(path) {
  try {
    return readFileSync(compiledPathOf(path))
  } catch {
    return undefined
  }
}

const loaded = new Map()

/** The exports of a chunk. */
export function load(name) {
  if (!loaded.has(name)) {
    const url = new URL(name, import.meta.url)
    const path = fileURLToPath(url)
    const run = scriptOf(path, readCompiled(path)).runInThisContext()
    const requireAny = (specifier) => (specifier.startsWith('./') ? load(specifier) : require(specifier))
    loaded.set(name, {})
    try {
      run(loaded.get(name), requireAny, path, fileURLToPath(new URL('.', url)), { url: url.href }, (id) => import(id))
    } catch (error) {
      loaded.delete(name)
      throw error
    }
  }
  return loaded.get(name)
}
