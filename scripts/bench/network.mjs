// Reading through a gateway on loopback whose every answer is held back.
import { once } from 'node:events'
import { createServer, request } from 'node:http'
import { join } from 'node:path'
import { MiB, RANDOM_BYTES, writeTar } from './data.mjs'
import { atMost, targets } from './report.mjs'
import { check, cidfs, seconds, sh, startCidfs } from './shell.mjs'

export const DELAY_SECONDS = 0.05

async function delayingProxy(target, delaySeconds) {
  const server = createServer((incoming, outgoing) => {
    const forward = () => {
      const onward = request(new URL(incoming.url, target), { headers: incoming.headers }, (answer) => {
        answer.on('error', () => outgoing.destroy()).pipe(outgoing.writeHead(answer.statusCode, answer.headers))
      })
      outgoing.on('close', () => outgoing.writableFinished || onward.destroy())
      onward.on('error', () => outgoing.destroy()).end()
    }
    if (delaySeconds > 0) setTimeout(forward, delaySeconds * 1000)
    else forward()
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return { url: `http://127.0.0.1:${server.address().port}`, stop: () => server.close().closeAllConnections() }
}

export async function run({ scratch, rounds, tiny, record }) {
  const [origin, big, tar, mnt, repo] = ['origin', 'big', 'tar', 'mnt', 'repo'].map((name) => join(scratch, name))
  await sh(`${RANDOM_BYTES} >"$2"`, (tiny ? 4 : 256) * MiB, big)
  await writeTar(tar, { count: 1000, perDirectory: 1000 })
  const file = join(mnt, 'ipfs', await cidfs(origin, 'add', big))
  const directory = join(mnt, 'ipfs', await cidfs(origin, 'tar', 'import', tar), 'tree/d0')
  const gateway = await startCidfs(origin, 'serve', '--listen', '127.0.0.1:0')
  try {
    for (let round = 0; round < rounds; round++) {
      for (const [name, delay] of Object.entries({ delayed: DELAY_SECONDS, undelayed: 0 })) {
        const proxy = await delayingProxy(gateway.url, delay)
        const mount = await startCidfs(repo, 'mount', mnt, '--gateway', proxy.url)
        try {
          const list = async () =>
            check((await sh('ls -l "$1"', directory)).match(/^-/gm).length === 1000, 'the listing')
          record('remoteList', name, await seconds(list))
          record('remoteRead', name, await seconds(() => sh('dd if="$1" of=/dev/null bs=1M status=none', file)))
          await sh('cmp "$1" "$2"', file, big)
        } finally {
          await mount.stop()
          proxy.stop()
        }
        await sh('rm -r "$1"; sync', repo)
      }
    }
  } finally {
    await gateway.stop()
  }
}

export const report = (of) =>
  targets('Network', [
    atMost(
      'Gateway delayed by 50 ms, `ls -l` of 1,000 entries: round trips',
      of('remoteList', 'delayed') / DELAY_SECONDS,
      30,
    ),
    atMost(
      'The same gateway, read 256 MiB: time ÷ (40 round trips + 2 × undelayed)',
      of('remoteRead', 'delayed') / (40 * DELAY_SECONDS + 2 * of('remoteRead', 'undelayed')),
      1,
    ),
  ])
