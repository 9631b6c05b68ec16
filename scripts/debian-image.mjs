// Builds a real Debian image, for the image check and the benchmark. It needs root, mmdebstrap, umoci and a mirror.
import { execFileSync } from 'node:child_process'
import { cpSync, existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'

export const DEBIAN_LAYOUT = fileURLToPath(new URL('../.cache/debian-image', import.meta.url))

const BUILD = `
mmdebstrap --quiet --variant=minbase \${PACKAGE:+--include="$PACKAGE"} bookworm base.tar
umoci init --layout layout
umoci new --image layout:latest
umoci raw add-layer --image layout:latest base.tar
umoci unpack --image layout:latest bundle
layer() {
  (cd bundle/rootfs; eval "$1")
  umoci repack --refresh-bundle --image layout:latest bundle
}

layer '
  rm -r usr/share/doc usr/share/man etc/motd
  install -m 4755 usr/bin/id usr/local/bin/suid-id
  install -m 755 usr/bin/true usr/local/bin/capable && setcap cap_net_raw+ep usr/local/bin/capable
  mkdir -p srv/data && echo one >srv/data/a && ln srv/data/a srv/b && mkfifo srv/pipe
  setfattr -n user.origin -v layer2 srv/data/a srv/data && chown -R 100000:100001 srv/data'
layer '
  rm -r srv/data etc/issue.net usr/share/zoneinfo/right
  echo now a file >srv/data && mkdir etc/issue.net && ln -s ../issue etc/issue.net/link
  chmod 750 var/log && echo changed >>etc/debian_version'
umoci gc --layout layout`

/**
 * Returns an OCI layout whose tag `latest` is minbase under two layers that delete, replace and add. One that is
 * there already is kept. `extraPackage` is installed in the base.
 */
export function buildDebianImage(layout = DEBIAN_LAYOUT, extraPackage = '') {
  if (existsSync(join(layout, 'index.json'))) return layout
  mkdirSync(dirname(layout), { recursive: true })
  const scratch = mkdtempSync(`${layout}-`)
  try {
    const env = { ...process.env, PACKAGE: extraPackage }
    execFileSync('bash', ['-euc', BUILD], { cwd: scratch, env, stdio: ['ignore', 2, 2] })
    renameSync(join(scratch, 'layout'), layout)
  } finally {
    rmSync(scratch, { recursive: true, force: true })
  }
  return layout
}

/** What the command of `configureDebianImage` prints. */
export const GREETING = 'hello from www-data in /var/tmp'

/** Copies a layout, gives its image a command, an environment, a user and a directory, and returns `COPY:latest`. */
export function configureDebianImage(layout, copy) {
  cpSync(layout, copy, { recursive: true })
  const command = ['bash', '-c', 'echo "$WORD from $(id -un) in $PWD"'].map((word) => `--config.cmd=${word}`)
  const rest = ['--config.env=WORD=hello', '--config.user=www-data', '--config.workingdir=/var/tmp']
  execFileSync('umoci', ['config', '--image', `${copy}:latest`, ...command, ...rest])
  return `${copy}:latest`
}
