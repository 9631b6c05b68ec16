// Joins the compiled command-line program into a few files, as Node spends most of a short command finding and linking
// modules. The library, and any file that is started by its path, stay as the compiler wrote them.
import { copyFileSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { isBuiltin } from 'node:module'
import { join, relative, resolve } from 'node:path'
import { setFlagsFromString } from 'node:v8'
import { build } from 'rolldown'

/** Each is replaced by a file that loads its chunk. Like the chunks, they lie one folder below dist/. */
const ENTRIES = { main: 'dist/cli/main.js', child: 'dist/serve/child.js' }
/** What nearly every command loads. These are joined too, with their own dependencies; other packages stay outside. */
const JOINED =
  /^(yargs|file-type|mime|multiformats|lru-cache|valibot|ipfs-unixfs|@ipld\/dag-(pb|cbor)|@multiformats\/murmur3)(\/|$)/

/** Each of these files becomes one chunk with all that it imports, less what an earlier one took. */
const CHUNKS = {
  base: /^\0required:|\/dist\/(errors|cli\/(command|commands|platform))\.js$/,
  spare: /\/dist\/serve\/spare\.js$/,
  parser: /\/yargs\/index\.mjs$/,
  client: /\/dist\/(operations\/unmount|serve\/background)\.js$/,
  session: /\/dist\/(session\/(session|locate|owner-methods)|operations\/describe)\.js$/,
  server: /\/dist\/serve\/mount-server\.js$/,
}

const isPackaged = (path) => path.includes('/node_modules/')
const isRequired = (specifier) => isBuiltin(specifier) || specifier === 'koffi'
const REQUIRED = '\0required:'

/** Many modules import these, and few commands use them. */
const ON_FIRST_USE = /^node:(child_process|dns|net|v8|zlib)$/

function stubOf(specifier) {
  if (!ON_FIRST_USE.test(specifier)) return `module.exports = require('${specifier}')`
  return `let loaded
    const load = () => (loaded ??= require('${specifier}'))
    module.exports = new Proxy({}, {
      get: (_, key) => load()[key],
      ownKeys: () => Reflect.ownKeys(load()),
      getOwnPropertyDescriptor: (_, key) => ({ value: load()[key], enumerable: true, configurable: true }),
    })`
}

/** `import` of a built-in module loads all that its getters lead to, and koffi's `import` is slower than its `require`. */
const placePackages = {
  name: 'place-packages',
  resolveId: {
    filter: { id: /^[^./\0]/ },
    handler(specifier, importer, { kind }) {
      if (importer === undefined) return null
      if (isRequired(specifier) && kind === 'import-statement') return `${REQUIRED}${specifier}.cjs`
      return isRequired(specifier) || !(isPackaged(importer) || JOINED.test(specifier)) ? false : null
    },
  },
  load: {
    filter: { id: /^\0required:/ },
    handler: (id) => stubOf(id.slice(REQUIRED.length, -'.cjs'.length)),
  },
}

/** So that a module finds its neighbours, such as a worker's file, from wherever its code ends up. */
const keepOwnUrls = {
  name: 'keep-own-urls',
  transform: {
    filter: { code: 'import.meta.url', id: { exclude: /\/node_modules\// } },
    handler(code, path) {
      const original = JSON.stringify(`../${relative(resolve('dist'), path)}`)
      return code.replaceAll('import.meta.url', `new URL(${original}, import.meta.url).href`)
    },
  },
}

/** yargs measures help text with Unicode's segmenter, which takes as long to set up as Node does. Ours is plain. */
const plainWidths = {
  name: 'plain-widths',
  load: {
    filter: { id: /\/node_modules\/string-width\/index\.js$/ },
    handler: () => 'export default (text) => text.length',
  },
}

/** A script has neither `import.meta` nor `import()`, so the loader passes in their like. */
const asScripts = {
  name: 'as-scripts',
  transform: { filter: { code: 'import.meta' }, handler: (code) => code.replaceAll('import.meta', 'importMeta') },
  renderChunk: (code) => code.replaceAll(/(?<![\w.])import\("/g, 'importPackage("'),
}

/** Each of these is a getter on the global object, which costs a call at every use. */
const GLOBALS = 'const { Buffer, performance, process } = globalThis;'

/** With every function compiled, where V8 would wait for its first call. It takes the result only under its usual flags. */
async function compile(paths) {
  const { compiledPathOf, scriptOf } = await import('../dist/chunks/loader.js')
  setFlagsFromString('--no-lazy')
  const scripts = paths.map((path) => scriptOf(path))
  setFlagsFromString('--lazy')
  for (const [at, script] of scripts.entries()) writeFileSync(compiledPathOf(paths[at]), script.createCachedData())
}

function licenceOf(folder) {
  const { name, version, license } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'))
  const files = readdirSync(folder).filter((file) => /^licen[cs]e/i.test(file))
  return [`## ${name} ${version} (${license})`, ...files.map((file) => readFileSync(join(folder, file), 'utf8'))].join(
    '\n\n',
  )
}

export async function bundle() {
  const { output } = await build({
    input: ENTRIES,
    platform: 'node',
    plugins: [placePackages, keepOwnUrls, plainWidths, asScripts],
    logLevel: 'warn',
    output: {
      dir: 'dist/chunks',
      format: 'cjs',
      strict: true,
      intro: GLOBALS,
      entryFileNames: '[name].js',
      chunkFileNames: '[name]-[hash].js',
      codeSplitting: {
        groups: Object.entries(CHUNKS).map(([name, test], index) => ({ name, test, priority: 100 - index })),
      },
      comments: false,
    },
  })
  copyFileSync('scripts/chunk-loader.mjs', 'dist/chunks/loader.js')
  for (const [name, path] of Object.entries(ENTRIES)) {
    writeFileSync(
      path,
      `#!/usr/bin/env node\nimport { load } from '../chunks/loader.js'\nawait load('./${name}.js').ended\n`,
    )
  }
  await compile(output.map(({ fileName }) => resolve('dist/chunks', fileName)))
  const modules = output.flatMap((chunk) => chunk.moduleIds ?? [])
  const packages = new Set(modules.flatMap((path) => /^.*\/node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? []))
  writeFileSync('dist/chunks/LICENSES.md', [...packages].sort().map(licenceOf).join('\n\n'))
}
