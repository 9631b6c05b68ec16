import { join } from 'node:path'
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import { writeConfig } from '../session/network-mocks.js'
import { canMount } from '../support/requirements.js'
import { MAIN, sandbox, sharedSandbox } from '../support/sandbox.js'
import { KuboNode } from './kubo-node.mjs'
import { addLargeDirectory, makeSample, sharedKubo, survey } from './support.js'

const combine = (first, ...rest) =>
  first === undefined ? [''] : first.flatMap((flag) => combine(...rest).map((others) => `${flag} ${others}`.trim()))

const FLAGS = [
  ...combine(
    ['--chunker=size-262144', '--chunker=rabin', '--chunker=buzhash'],
    ['--trickle=false', '--trickle'],
    ['--cid-version=0', '--cid-version=1'],
    ['', '--preserve-mode --preserve-mtime'],
  ),
  '--preserve-mode',
  '--preserve-mtime',
  '--chunker=size-20000 --max-file-links=3',
  '--chunker=size-20000 --max-file-links=3 --trickle --raw-leaves',
  '--cid-version=1 --raw-leaves=false',
  '--inline',
  '--hash=blake2b-256',
  '--hash=blake3',
  '--hash=sha2-512',
  '--hash=sha3-256',
  '--max-directory-links=2 --max-hamt-fanout=8',
]

describe.runIf(canMount())('a tree that Kubo added', () => {
  const kubo = sharedKubo()
  const [byRpc, byGateway] = [sharedSandbox(), sharedSandbox()]
  const sample = makeSample(byRpc.path('sample'))
  beforeAll(() => Promise.all([byRpc.mount('--kubo', kubo.rpcUrl), byGateway.mount('--gateway', kubo.gatewayUrl)]))

  test.each(FLAGS)('with %s reads the same by RPC and by its gateway', async (flags) => {
    const cid = await kubo.ipfs('add', '-rQ', '--pin=false', ...flags.split(/ +/), sample)
    const format = [flags.includes('-mode') && '%m', flags.includes('-mtime') && '%T@', '%y'].filter(Boolean).join(' ')
    for (const box of [byRpc, byGateway]) {
      expect(await survey(box, `mnt/ipfs/${cid}`, format)).toBe(await survey(box, sample, format))
      expect(await box.sh(`diff -r --no-dereference ${sample} mnt/ipfs/${cid}`)).toBe('')
    }
  })

  test('with a sharded directory reads the same, and pin add keeps it for offline use', async () => {
    const tree = addLargeDirectory(makeSample(byRpc.path('large'), 'large'))
    const cid = await kubo.ipfs('add', '-rQ', tree)
    for (const box of [byRpc, byGateway]) expect(await box.sh(`diff -r ${tree} mnt/ipfs/${cid}`)).toBe('')
    for (const flags of [
      ['--kubo', kubo.rpcUrl],
      ['--gateway', kubo.gatewayUrl.replace('127.0.0.1', 'localhost')],
    ]) {
      const box = sandbox()
      await box.cidfs('pin', 'add', cid, ...flags)
      expect(await box.sh(`cidfs gc >/dev/null; cidfs get ${cid} out >/dev/null; diff -r ${tree} out`)).toBe('')
    }
  })

  test('in its own MFS is grafted by cp kubo:/path', async () => {
    const cid = await kubo.ipfs('add', '-rQ', '--chunker=size-100000', '--to-files=/from kubo', sample)
    const attach = ['--kubo', kubo.rpcUrl]
    expect(await byRpc.cidfs('cp', 'kubo:/from kubo', '/mfs/', ...attach)).toBe(cid)
    expect(await byRpc.sh(`diff -r ${sample} 'mnt/mfs/from kubo'`)).toBe('')
    const { code, stderr } = await byRpc.try(['cp', 'kubo:/absent', '/mfs/', ...attach])
    expect([code, stderr]).toEqual([1, expect.stringContaining('file does not exist')])
  })

  test('is found however Kubo is named, and a CID that it lacks is an error but not ENOENT', async () => {
    const cid = await kubo.ipfs('add', '-Q', join(sample, 'tiny'))
    const sizeWith = async (args, env = {}) => {
      const box = sandbox()
      // No default gateway or router.
      writeConfig(box, { AutoConf: { Enabled: false } })
      const options = { env: { ...box.env, ...env } }
      return JSON.parse((await box.run(process.execPath, [MAIN, 'stat', cid, '--json', ...args], options)).stdout).size
    }
    expect([
      await sizeWith(['--kubo', `/ip4/127.0.0.1/tcp/${new URL(kubo.rpcUrl).port}`]),
      await sizeWith(['--kubo', kubo.dir]),
      await sizeWith(['--config', join(kubo.dir, 'config')]),
      await sizeWith([], { IPFS_PATH: kubo.dir }),
    ]).toEqual([5, 5, 5, 5])

    const lacking = await kubo.ipfs('add', '-Q', '--only-hash', '--chunker=size-3', join(sample, 'tiny'))
    const box = sandbox()
    await box.mount('--kubo', kubo.rpcUrl, '--timeout', '500ms')
    expect((await box.run('cat', [`mnt/ipfs/${lacking}`])).stderr).toContain('timed out')
  })
})

test('a Kubo on a Unix socket is reached with its secret, and read from its files once it has stopped', async () => {
  const box = sandbox()
  const socket = box.path('api.sock')
  const kubo = await KuboNode.create(box.path('kubo'), {
    configure(config) {
      config.Addresses.API = `/unix${socket}`
      config.API.Authorizations = { me: { AuthSecret: 'basic:me:s3cret', AllowedPaths: ['/api/v0'] } }
    },
  })
  const add = (seed) => kubo.ipfs('add', '-rQ', makeSample(box.path(seed), seed))
  const [one, two, three] = [await add('one'), await add('two'), await add('three')]
  onTestFinished(() => kubo.stop())
  await kubo.start()

  expect((await box.try(['get', one, 'out', '--kubo', socket])).stderr).toContain('CIDFS_KUBO_AUTH')
  const env = { ...box.env, CIDFS_KUBO_AUTH: 'basic:me:s3cret' }
  expect(await box.try(['get', one, 'out-one', '--kubo', socket], { env })).toMatchObject({ code: 0 })
  await box.cidfs('get', two, 'out-two', '--kubo', kubo.dir)
  await kubo.stop()
  await box.cidfs('get', three, 'out-three', '--kubo', kubo.dir)
  expect(await box.sh('for n in one two three; do diff -r $n out-$n; done')).toBe('')
})
