// `npm start`: sets up, mounts at ./mnt in the background, and says what to try. Arguments go to `cidfs mount`.
import './setup.mjs'
import { spawnSync } from 'node:child_process'
import { existsSync } from 'node:fs'

const args = ['dist/cli/main.js', 'mount', 'mnt', '--daemon', ...process.argv.slice(2)]
const isMounted = existsSync('mnt/mfs') && spawnSync('df', ['mnt/mfs'], { encoding: 'utf8' }).stdout.includes('cidfs')
const status = isMounted ? 0 : spawnSync(process.execPath, args, { stdio: 'inherit' }).status
if (status !== 0) process.exit(status ?? 1)

console.log(`
cidfs is mounted at ./mnt. Try:

  echo hello > mnt/mfs/hello.txt
  npx cidfs stat /mfs              # the CID of the whole tree
  ls -l mnt/ipfs/<that CID>        # the same tree, frozen
  npx cidfs add docs               # any local tree becomes a CID
  npx cidfs --help

\`npm stop\` commits and unmounts.`)
