// Fails if a part of src/ imports from its own row or from one above it.
import { readdirSync, readFileSync } from 'node:fs'
import { dirname, join, sep } from 'node:path'
import { fileURLToPath } from 'node:url'

const ROWS = [
  ['cli', 'index'],
  ['library'],
  ['daemon'],
  ['fuse', 'gateway', 'archive'],
  ['vfs'],
  ['mfs', 'names'],
  ['attribs'],
  ['unixfs'],
  ['remote'],
  ['repo'],
  ['config'],
  ['errors'],
]

const source = process.argv[2] ?? fileURLToPath(new URL('../src', import.meta.url))
const partOf = (path) => path.split(sep)[0].replace(/\.[jt]s$/, '')
const rowOf = (part) => ROWS.findIndex((row) => row.includes(part))

const faults = []
const files = readdirSync(source, { recursive: true }).filter((name) => name.endsWith('.ts'))
for (const file of files) {
  const part = partOf(file)
  if (rowOf(part) < 0) faults.push(`${file} is in no layer`)
  for (const [, target] of readFileSync(join(source, file), 'utf8').matchAll(/(?:from|import)\s*\(?\s*'(\.[^']*)'/g)) {
    const imported = partOf(join(dirname(file), target))
    if (imported !== part && rowOf(imported) <= rowOf(part))
      faults.push(`${file} imports ${target}, which is not below it`)
  }
}
console.log(faults.length > 0 ? faults.join('\n') : `The imports of ${files.length} files follow the layers.`)
process.exitCode = faults.length > 0 ? 1 : 0
