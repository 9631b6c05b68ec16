// Starting Debian on a machine that has none of it, behind a slow link: from its CID, and with podman from a registry.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { buildDebianImage, configureDebianImage, GREETING } from '../debian-image.mjs'
import { podmanPullAndRun, startRegistry } from '../image-checks.mjs'
import { atMost, figure, targets } from './report.mjs'
import { check, cidfs, MAIN, sh, startCidfs } from './shell.mjs'
import { slowLink } from './slow-link.mjs'

const LINK = { roundTripMs: 50, bitsPerSecond: 100e6 }

/** Seconds until a command's first line. It has ended on return. */
async function firstOutput([program, ...args]) {
  const start = performance.now()
  const child = spawn(program, args, { stdio: ['ignore', 'pipe', 'inherit'], timeout: 300_000 })
  const closed = once(child, 'close')
  const [line] = await Promise.race([once(createInterface(child.stdout), 'line'), closed])
  const seconds = (performance.now() - start) / 1000
  check(line === GREETING && (await closed)[0] === 0, `the output of ${program}`)
  return seconds
}

export async function run({ scratch, rounds, tiny, record }) {
  const [origin, second] = ['origin', 'second'].map((name) => join(scratch, name))
  const source = `oci:${configureDebianImage(buildDebianImage(), join(scratch, 'layout'))}`
  const { image } = JSON.parse(await cidfs(origin, 'image', 'import', source, '--json', '--quiet'))
  const stops = []
  try {
    const registry = await startRegistry(scratch)
    stops.push(registry.stop)
    await sh(
      'skopeo copy -q --insecure-policy --dest-tls-verify=false "$1" "$2"',
      source,
      `docker://${registry.host}/debian:12`,
    )
    // The test profile keeps a peer on loopback, and leaves it no remote.
    await cidfs(origin, 'config', 'profile', 'apply', 'test')
    await cidfs(origin, 'share', 'add', image)
    const gateway = await startCidfs(origin, 'serve', '--listen', '127.0.0.1:0', '--offline=false')
    stops.push(gateway.stop)
    const peer = await cidfs(origin, 'peer', 'id')
    const byCid = (...remote) => [process.execPath, MAIN, 'image', 'run', `/ipfs/${image}`, '--repo', second, ...remote]
    const systems = {
      gateway: [new URL(gateway.url).port, (port) => byCid('--gateway', `http://127.0.0.1:${port}`)],
      peer: [peer.split('/')[4], (port) => byCid('--peer', peer.replace(/\/tcp\/\d+/, `/tcp/${port}`))],
      podman: [registry.host.split(':')[1], (port) => podmanPullAndRun(second, `127.0.0.1:${port}/debian:12`)],
    }
    for (let round = 0; round < (tiny ? 1 : rounds); round++) {
      for (const [name, [port, command]] of Object.entries(systems)) {
        if (name === 'peer') await cidfs(second, 'config', 'profile', 'apply', 'test')
        const link = await slowLink(Number(port), LINK)
        record('start', name, await firstOutput(command(link.port)).finally(link.stop))
        record('bytes', name, link.received())
        await sh('rm -rf "$1"; sync -f "$2"', second, scratch)
      }
    }
  } finally {
    for (const stop of stops) await stop()
  }
}

const LABELS = { gateway: 'from a gateway', peer: 'from a peer', podman: 'with podman' }

export const report = (of) =>
  targets('Starting Debian behind 50 ms and 100 Mbit/s', [
    ...['gateway', 'peer'].map((name) =>
      atMost(`Time to the first output, ${LABELS[name]} ÷ with podman`, of('start', name) / of('start', 'podman'), 0.5),
    ),
    ...Object.entries(LABELS).map(([name, label]) => figure(`Seconds, ${label}`, of('start', name))),
    ...Object.entries(LABELS).map(([name, label]) => figure(`MiB received, ${label}`, of('bytes', name) / 2 ** 20)),
  ])
