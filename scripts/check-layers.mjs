// Fails if a part of src/ imports from its own row or from one above it, or if modules load each other in a circle.
import { readdirSync, readFileSync } from 'node:fs'
import { dirname, join, sep } from 'node:path'
import { fileURLToPath } from 'node:url'

const ROWS = [
  ['cli', 'index'],
  ['library'],
  ['operations'],
  ['serve'],
  ['session'],
  ['images'],
  ['fuse', 'gateway', 'archive'],
  ['vfs'],
  ['mfs', 'names'],
  ['attribs'],
  ['unixfs'],
  ['remote', 'peer'],
  ['repo'],
  ['ipld', 'config'],
  ['errors'],
]

const ANY_IMPORT = /(?:from|import)\s*\(?\s*'(\.[^']*)'/g
/** What the compiler erases: `import type`, `export type` and `typeof import()`. */
const TYPE_IMPORT = /^(?:import|export) type [^'=]*? from '[^']*'|typeof import\('[^']*'\)/gm

const source = process.argv[2] ?? fileURLToPath(new URL('../src', import.meta.url))
const partOf = (path) => path.split(sep)[0].replace(/\.[jt]s$/, '')
const rowOf = (part) => ROWS.findIndex((row) => row.includes(part))
const importsIn = (file, text) =>
  Array.from(text.matchAll(ANY_IMPORT), ([, target]) => join(dirname(file), target).replace(/\.js$/, '.ts'))

const faults = []
const loads = new Map()
const files = readdirSync(source, { recursive: true }).filter((name) => name.endsWith('.ts'))
for (const file of files) {
  const part = partOf(file)
  const text = readFileSync(join(source, file), 'utf8')
  if (rowOf(part) < 0) faults.push(`${file} is in no layer`)
  for (const target of importsIn(file, text)) {
    if (partOf(target) !== part && rowOf(partOf(target)) <= rowOf(part))
      faults.push(`${file} imports ${target}, which is not below it`)
  }
  loads.set(file, importsIn(file, text.replace(TYPE_IMPORT, '')))
}

const searched = new Set()
function findCircles(file, trail) {
  if (trail.includes(file)) faults.push(`a circle: ${[...trail.slice(trail.indexOf(file)), file].join(' → ')}`)
  if (searched.has(file)) return
  searched.add(file)
  for (const target of loads.get(file) ?? []) findCircles(target, [...trail, file])
}
for (const file of files) findCircles(file, [])

console.log(faults.length > 0 ? faults.join('\n') : `The imports of ${files.length} files follow the layers.`)
process.exitCode = faults.length > 0 ? 1 : 0
