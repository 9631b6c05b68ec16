// `npm run test:fuse-napi`: the driver's tests and the mount tests on fuse-napi, the library that macOS uses.
// It needs Node 22, so both are installed in a folder of their own. Arguments go to vitest.
import { execFileSync, spawnSync } from 'node:child_process'
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { fileURLToPath } from 'node:url'

process.chdir(fileURLToPath(new URL('..', import.meta.url)))
const folder = resolve(process.env.CIDFS_NAPI_FOLDER ?? '.cache/fuse-napi')
const modules = join(folder, 'node_modules')
const nodePackage = `node-${process.platform}-${process.arch}`
const node = join(modules, nodePackage, 'bin', 'node')
const wanted = JSON.parse(readFileSync('package.json', 'utf8')).optionalDependencies['fuse-napi']
const manifest = join(modules, 'fuse-napi', 'package.json')

if (!existsSync(node) || !existsSync(manifest) || JSON.parse(readFileSync(manifest, 'utf8')).version !== wanted) {
  mkdirSync(folder, { recursive: true })
  writeFileSync(join(folder, 'package.json'), '{ "private": true }\n')
  const flags = ['--ignore-scripts', '--no-audit', '--no-fund', '--loglevel=error']
  execFileSync('npm', ['install', ...flags, `${nodePackage}@22`, `fuse-napi@${wanted}`], {
    cwd: folder,
    stdio: 'inherit',
  })
}

const env = { ...process.env, NODE_PATH: modules, CIDFS_FUSE_LIBRARY: 'fuse-napi', CIDFS_TEST_DRIVERS: 'fuse-native' }
const args = process.argv.length > 2 ? process.argv.slice(2) : ['test/fuse/native', 'test/mount']
process.exitCode =
  spawnSync(node, ['node_modules/vitest/vitest.mjs', 'run', ...args], { env, stdio: 'inherit' }).status ?? 1
