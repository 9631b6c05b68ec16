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
    const gateway = await startCidfs(origin, 'serve', '--listen', '127.0.0.1:0')
    stops.push(gateway.stop)
    const byCid = (...remote) => [process.execPath, MAIN, 'image', 'run', `/ipfs/${image}`, '--repo', second, ...remote]
    const systems = {
      gateway: [new URL(gateway.url).port, (port) => byCid('--gateway', `http://127.0.0.1:${port}`)],
      podman: [registry.host.split(':')[1], (port) => podmanPullAndRun(second, `127.0.0.1:${port}/debian:12`)],
    }
    for (let round = 0; round < (tiny ? 1 : rounds); round++) {
      for (const [name, [port, command]] of Object.entries(systems)) {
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

export const report = (of) =>
  targets('Starting Debian behind 50 ms and 100 Mbit/s', [
    atMost(
      'Time to the first output, from a gateway ÷ `podman pull` and `run`',
      of('start', 'gateway') / of('start', 'podman'),
      0.5,
    ),
    figure('Seconds, from a gateway', of('start', 'gateway')),
    figure('Seconds, with podman', of('start', 'podman')),
    figure('MiB received, from a gateway', of('bytes', 'gateway') / 2 ** 20),
    figure('MiB received, with podman', of('bytes', 'podman') / 2 ** 20),
  ])
