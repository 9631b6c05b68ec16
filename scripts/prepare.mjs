// npm's `prepare` step: builds the package, also from a bare clone and for `npm install -g GIT_URL`.
import { execFileSync } from 'node:child_process'
import { existsSync, lstatSync, mkdirSync, realpathSync, unlinkSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

/**
 * npm readies a git dependency by running `npm install` in a temporary clone. Under -g that run inherits the flag: it
 * installs no build tools, and puts a link to the clone where the real install is about to be unpacked. The link must
 * become a directory again. package.json bundles one small dependency because npm then unpacks this package before the
 * others, so nothing is being written there meanwhile.
 */
function strayGlobalLink() {
  const { _PACOTE_NO_PREPARE_: inGitClone, npm_config_global_prefix: prefix } = process.env
  if (!inGitClone || !prefix) return undefined
  const path = join(prefix, 'lib/node_modules/cidfs')
  return existsSync(path) && lstatSync(path).isSymbolicLink() && realpathSync(path) === process.cwd() ? path : undefined
}

process.chdir(fileURLToPath(new URL('..', import.meta.url)))
const link = strayGlobalLink()
if (link) {
  unlinkSync(link)
  mkdirSync(link)
}
if (!existsSync('node_modules/typescript')) {
  const here = ['--global=false', '--location=project', '--prefix=.', '--dry-run=false']
  execFileSync('npm', ['ci', ...here, '--include=dev', '--ignore-scripts', '--no-audit', '--no-fund'], {
    stdio: ['ignore', 2, 2],
  })
}
await import('./build.mjs')
