// Compiles src/ into dist/, from scratch so that no removed file lingers, and bundles the command.
import { spawnSync } from 'node:child_process'
import { chmodSync, rmSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { bundle } from './bundle.mjs'

process.chdir(fileURLToPath(new URL('..', import.meta.url)))
rmSync('dist', { recursive: true, force: true })
const { status } = spawnSync(process.execPath, ['node_modules/typescript/bin/tsc'], { stdio: ['ignore', 2, 2] })
if (status !== 0) process.exit(status ?? 1)
await bundle()
chmodSync('dist/cli/main.js', 0o755)
