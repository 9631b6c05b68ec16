// Runs vitest with the given arguments on Node 22, which is installed under .cache/. The tests' own `node` is that too.
import { execFileSync, spawnSync } from 'node:child_process'
import { existsSync, mkdirSync, writeFileSync } from 'node:fs'
import { delimiter, join, resolve } from 'node:path'
import { fileURLToPath } from 'node:url'

process.chdir(fileURLToPath(new URL('..', import.meta.url)))
const folder = resolve('.cache/node-22')
const name = `node-${process.platform}-${process.arch}`
const bin = join(folder, 'node_modules', name, 'bin')
if (!existsSync(join(bin, 'node'))) {
  mkdirSync(folder, { recursive: true })
  writeFileSync(join(folder, 'package.json'), '{ "private": true }\n')
  const flags = ['--ignore-scripts', '--no-audit', '--no-fund', '--loglevel=error']
  execFileSync('npm', ['install', ...flags, `${name}@22`], { cwd: folder, stdio: 'inherit' })
}
const env = { ...process.env, PATH: `${bin}${delimiter}${process.env.PATH}` }
const args = ['node_modules/vitest/vitest.mjs', 'run', ...process.argv.slice(2)]
process.exitCode = spawnSync(join(bin, 'node'), args, { env, stdio: 'inherit' }).status ?? 1
