// Debian packages for the tests and benchmarks: installed if they are plain tools, and otherwise unpacked under .cache/.
import { spawnSync } from 'node:child_process'
import { existsSync, mkdirSync, readdirSync, renameSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { hasPostgres } from './postgres.mjs'

const CACHE = fileURLToPath(new URL('../.cache', import.meta.url))
/** Holds a launcher for each unpacked program. vitest.config.ts puts it on $PATH. */
export const TOOLS = join(CACHE, 'bin')

const succeeds = (program, ...args) => spawnSync(program, args, { stdio: 'ignore' }).status === 0
const run = ([program, ...args], cwd) => spawnSync(program, args, { stdio: ['ignore', 2, 2], cwd }).status === 0
const FIND = 'PATH=$PATH:/usr/sbin:/sbin:$1; command -v "$0" || ldconfig -p | grep -qF "\t$0 "'

/** A command, a library or an absolute path. */
const has = (name) => (name.startsWith('/') ? existsSync(name) : succeeds('sh', '-c', FIND, name, TOOLS))
const missingOf = (wanted) => (process.platform === 'linux' ? Object.keys(wanted).filter((name) => !has(name)) : [])

/** False too without root, or a sudo that asks for no password. */
function asRoot(...command) {
  const prefix = process.getuid() === 0 ? [] : succeeds('sudo', '-n', 'true') ? ['sudo', '-n'] : undefined
  return prefix !== undefined && run([...prefix, ...command])
}

const aptAsRoot = (...args) =>
  asRoot('env', 'DEBIAN_FRONTEND=noninteractive', 'apt-get', '-qq', '-o', 'DPkg::Lock::Timeout=120', ...args)

let isUpdated = false
function updateOnce() {
  if (!isUpdated) isUpdated = aptAsRoot('update')
}

function reportMissing(wanted) {
  const missing = missingOf(wanted).map((name) => wanted[name])
  if (missing.length > 0)
    console.error(`These system packages are missing, so what needs them will not run: ${missing.join(' ')}`)
}

/** `wanted` maps something that a package provides to the package. */
export function install(wanted) {
  const packages = [...new Set(missingOf(wanted).map((name) => wanted[name]))]
  if (packages.length > 0 && has('apt-get')) {
    console.error(`Installing with apt, if root or sudo is at hand: ${packages.join(' ')}`)
    updateOnce()
    const add = (...names) => aptAsRoot('install', '-y', '--no-install-recommends', ...names)
    // One name that this release lacks fails the whole request.
    if (!add(...packages) && packages.length > 1) for (const name of packages) add(name)
  }
  reportMissing(wanted)
}

/** Its programs are run as another user, who may not reach .cache/. With no cluster made, nothing is started. */
export function installPostgres() {
  if (hasPostgres || !has('apt-get')) return
  const setting = '/etc/postgresql-common/createcluster.d/cidfs.conf'
  asRoot('sh', '-c', 'mkdir -p "$(dirname "$0")" && echo "create_main_cluster = false" >"$0"', setting)
  install({ pg_ctlcluster: 'postgresql' })
  asRoot('rm', '-f', setting)
}

/** Unpacks packages into .cache/packages/FOLDER, running none of their scripts. Returns it, or undefined on failure. */
export function unpackInto(folder, findPackages) {
  const root = join(CACHE, 'packages', folder)
  if (existsSync(root)) return root
  if (!has('apt-get')) return undefined
  console.error(`Unpacking ${folder} under ${CACHE}, without installing it`)
  updateOnce()
  const partial = `${root}.partial`
  rmSync(partial, { recursive: true, force: true })
  mkdirSync(partial, { recursive: true })
  const packages = findPackages()
  if (
    packages.length === 0 ||
    !run(['apt-get', '-qq', '-o', 'APT::Sandbox::User=root', 'download', ...packages], partial)
  )
    return undefined
  for (const archive of readdirSync(partial)) {
    if (!run(['dpkg-deb', '--extract', archive, '.'], partial)) return undefined
    rmSync(join(partial, archive))
  }
  renameSync(partial, root)
  return root
}

/** The package, and those that it needs and this machine lacks. */
function withDependencies(name) {
  const args = ['--simulate', '--no-install-recommends', '--reinstall', 'install', name]
  const plan = spawnSync('apt-get', args, { encoding: 'utf8' }).stdout
  return Array.from(plan.matchAll(/^Inst (\S+)/gm), ([, needed]) => needed)
}

/** For programs whose package brings a service. `wanted` maps each program to its package. */
export function unpack(wanted) {
  for (const program of missingOf(wanted)) {
    const root = unpackInto(wanted[program], () => withDependencies(wanted[program]))
    if (root === undefined) continue
    const libraries = new Set(
      readdirSync(root, { recursive: true }).flatMap((path) => /^(.*)\/lib[^/]*\.so[.\d]*$/.exec(path)?.[1] ?? []),
    )
    const search = Array.from(libraries, (folder) => `$root/${folder}`).join(':')
    const launcher = [
      '#!/bin/sh',
      `root=$(dirname "$0")/../packages/${wanted[program]}`,
      `${search && `LD_LIBRARY_PATH="${search}" `}exec "$root/usr/bin/${program}" "$@"`,
    ]
    mkdirSync(TOOLS, { recursive: true })
    writeFileSync(join(TOOLS, program), `${launcher.join('\n')}\n`, { mode: 0o755 })
  }
  reportMissing(wanted)
}
