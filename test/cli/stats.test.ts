import { once } from 'node:events'
import { describe, expect, test, vi } from 'vitest'
import { describeStats } from '../../src/cli/stats-text.js'
import { formatCid } from '../../src/ipld/cid.js'
import { Blocks, mockServer } from '../remote/mocks.js'
import { canMount } from '../support/requirements.js'
import { MAIN, sandbox } from '../support/sandbox.js'

const sample = (uptimeMs, count, totalMs, receivedBytes) => ({
  pid: 7,
  directories: ['/m'],
  uptimeMs,
  residentBytes: 2 ** 20,
  requests: { count, totalMs, byOperation: { read: { count, totalMs, maxMs: 9 } }, pending: [] },
  cache: { hits: 3, misses: 1 },
  journalBytes: 2048,
  remotes: [{ name: 'http://g', requests: 4, failures: 1, receivedBytes, sentBytes: 0 }],
  waits: [],
})

test('rates and latencies are those since the sample before', () => {
  expect(describeStats(sample(12_000, 1100, 550, 9216), sample(10_000, 100, 500, 1024))).toEqual([
    'mounted   /m (process 7, 1.0 MiB of memory)',
    'requests  500/s, 50 µs each (1100 in all)',
    '          read 500/s, 50 µs each (slowest ever 9.0 ms)',
    'cache     3 hits, 1 misses (75% hits)',
    'journal   2.0 KiB',
    'remote    http://g: 4.0 KiB/s (9.0 KiB in, 0 B out, 4 requests, 1 failed)',
  ])
})

test('with nothing mounted, stats says so', async () => {
  expect(await sandbox().try(['stats'])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('nothing is mounted'),
  })
})

describe.runIf(canMount())('stats of a mount', () => {
  test('name the block and the remote that a stalled reader waits for, and --watch ends with the mount', async () => {
    const box = sandbox()
    const gateway = await mockServer(() => {})
    const mount = await box.mount('--gateway', gateway.url, '--timeout', '1h')
    const cid = formatCid(new Blocks().raw('never sent'))
    const reader = box.spawn('cat', [`mnt/ipfs/${cid}`])
    const watcher = box.spawn(process.execPath, [MAIN, 'stats', '--watch'])
    const watched = once(watcher, 'exit')
    let text = ''
    watcher.stdout.on('data', (chunk) => {
      text += chunk
    })
    await vi.waitFor(() => {
      expect(text).toMatch(new RegExp(`^stalled +lookup ${mount.ipfs}/${cid} for .* \\(process ${reader.pid}\\)$`, 'm'))
      expect(text).toMatch(new RegExp(`^waiting .* for block ${cid} from .*${gateway.url}`, 'm'))
    }, 60_000)
    const [stats] = JSON.parse(await box.cidfs('stats', '--json')).mounts
    expect(stats.requests.byOperation.lookup.count).toBeGreaterThan(0)
    expect(stats.remotes).toMatchObject([{ name: gateway.url, receivedBytes: 0 }])
    await mount.kill('SIGTERM')
    expect(await watched).toEqual([0, null])
  })
})
