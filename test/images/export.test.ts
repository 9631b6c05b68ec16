import { once } from 'node:events'
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { gunzipSync } from 'node:zlib'
import fc from 'fast-check'
import { describe, expect, it, onTestFinished } from 'vitest'
import { gzip } from '../../src/archive/compression/gzip.js'
import { writeTar } from '../../src/archive/tar/write.js'
import { layerEntries } from '../../src/images/export/layer-entries.js'
import { putImage } from '../../src/images/stored/image-tree.js'
import { unpackImage } from '../../src/images/unpack-image.js'
import { formatCid } from '../../src/ipld/cid.js'
import { importImage } from '../../src/operations/image.js'
import { exportImage } from '../../src/operations/image-export.js'
import { importTar } from '../../src/operations/tar.js'
import { collect, digestOf, failureOf, hardLink, member, sharedSession, symlink, tar } from '../archive/support.js'
import { memoryDag } from '../support/memory.js'
import { keystream } from '../support/vector-trees.js'

const shared = sharedSession()
const exporting = (image, destination) =>
  exportImage(shared.session, image, destination, { dockerConfig: shared.box.dir })

/** An image whose root filesystem was each of these in turn. */
async function imageOf(...trees) {
  let [parent, rootfs] = []
  for (const members of trees) {
    rootfs = (await importTar(shared.session, [tar(...members)])).cid
    const config = { os: 'linux', architecture: 'amd64', config: { Cmd: ['sh'] } }
    parent = await putImage(shared.session.treeOptions(), { config, rootfs, parent })
  }
  return { image: formatCid(parent), rootfs }
}

it('gzips to the same bytes however the input is cut', async () => {
  const bytes = Buffer.from(
    keystream('gzip')(2 ** 10)
      .toString('hex')
      .repeat(1100),
  )
  const packed = (chunks) => collect((write) => write(gzip(chunks)))
  const whole = await packed([bytes])
  expect(gunzipSync(whole).equals(bytes)).toBe(true)
  expect(await packed([bytes.subarray(0, 77), bytes.subarray(77, 2 ** 20 + 1), bytes.subarray(2 ** 20 + 1)])).toEqual(
    whole,
  )
  expect(gunzipSync(await packed([]))).toHaveLength(0)
})

describe('the layer between two trees', () => {
  const inMemory = () => ({ ...shared.session.treeOptions('maximal'), dag: memoryDag() })
  const apply = async (options, ...layers) =>
    (await unpackImage(options, { config: {}, layers: layers.map((bytes) => ({ name: 'test', read: () => [bytes] })) }))
      .cid

  it('holds what changed, and a whiteout for the top of what went', async () => {
    const options = inMemory()
    const lower = await apply(options, tar('same/f', 'gone/a', 'gone/b', 'd/old', 'd/edited'))
    const upper = await apply(options, tar('same/f', member('d/edited', { text: 'x' }), 'new/f'))
    const paths = []
    for await (const { path } of layerEntries(options, lower, upper)) paths.push(path.join('/'))
    expect(paths).toEqual(['', '.wh.gone', 'd', 'd/.wh.old', 'd/edited', 'new', 'new/f'])
  })

  it('turns the one into the other, whatever became of types and hard links', async () => {
    // Files of one number are one file, and those of two numbers may be alike in all else.
    const file = fc.tuple(fc.constantFrom('a', 'b', 'd/a', 'd/b', 'd/e/a', 'd/e/b', 'f/a'), fc.nat(3))
    const last = fc.constantFrom([], ['g'], ['g/x'], [symlink('g', 'd')])
    const tree = fc
      .tuple(fc.uniqueArray(file, { selector: ([path]) => path, size: 'max', maxLength: 6 }), last)
      .map(([files, more]) => {
        const members = files.map(([path, id]) => {
          const [first] = files.find(([, other]) => other === id)
          return first === path ? member(path, { text: String(id > 2) }) : hardLink(path, first)
        })
        return tar(...members, ...more)
      })
    const property = fc.asyncProperty(tree, tree, async (before, after) => {
      const options = inMemory()
      const [lower, upper] = [await apply(options, before), await apply(options, after)]
      const layer = await collect((write) => write(writeTar(options.dag, layerEntries(options, lower, upper), '.')))
      expect(await apply(options, before, layer)).toBe(upper)
    })
    await fc.assert(property, { seed: 1, numRuns: 200 })
  })
})

describe('a local export', () => {
  it('has one digest in every form, a layer for each commit, and imports to the same root filesystem', async () => {
    const { image, rootfs } = await imageOf(['a', 'b'], ['a', 'c'], ['c', 'd/'])
    const digests = new Set()
    for (const format of ['oci', 'oci-archive', 'docker-archive']) {
      const destination = `${format}:${shared.fresh()}`
      digests.add((await exporting(image, destination)).digest)
      const again = await importImage(shared.session, destination)
      expect(again).toMatchObject({ cid: rootfs, counts: { layers: 3 }, config: { config: { Cmd: ['sh'] } } })
      expect(again.config.history).toHaveLength(3)
    }
    expect(digests.size).toBe(1)
    expect(readdirSync(`${shared.box.repo}/work`)).toEqual([])
  })

  it('replaces its own tag in a layout, and keeps the others', async () => {
    const [one, two, dir] = [await imageOf(['one']), await imageOf(['two']), shared.fresh()]
    for (const [{ image }, tag] of [
      [one, 'a'],
      [one, 'b'],
      [two, 'a'],
    ])
      await exporting(image, `oci:${dir}:${tag}`)
    expect(JSON.parse(readFileSync(`${dir}/index.json`, 'utf8')).manifests).toHaveLength(2)
    expect((await importImage(shared.session, `${dir}:a`)).cid).toBe(two.rootfs)
    expect((await importImage(shared.session, `${dir}:b`)).cid).toBe(one.rootfs)
  })

  it('refuses what it cannot write, and leaves what is there', async () => {
    const [{ image }, dir] = [await imageOf(['d/.wh.f']), shared.fresh()]
    mkdirSync(dir)
    writeFileSync(`${dir}/mine`, 'text')
    expect(await failureOf(exporting(image, `oci:${dir}`))).toContain('neither empty nor an OCI layout')
    expect(await failureOf(exporting(image, `oci-archive:${dir}/mine`))).toContain('no layer can hold "d/.wh.f"')
    expect(await failureOf(exporting(image, `${dir}/mine`))).toContain('is not a destination')
    expect(await failureOf(exporting('none', `oci:${dir}`))).toContain('no image is named "none"')
    expect([readdirSync(dir), readFileSync(`${dir}/mine`, 'utf8')]).toEqual([['mine'], 'text'])
  })
})

describe('a push', () => {
  /** A registry on loopback. `intercept` returns something for a request that it has answered. */
  async function registry(intercept = () => {}) {
    const [stored, requests] = [new Set(), []]
    const server = createServer(async (request, response) => {
      requests.push(request)
      const body = Buffer.concat(await request.toArray())
      if (intercept(request, response, host)) return
      if (request.method === 'POST') return response.writeHead(202, { location: '/upload?state=a%2Fb' }).end()
      if (request.method === 'HEAD')
        return response.writeHead(stored.has(request.url.split('/').at(-1)) ? 200 : 404).end()
      const isRight =
        request.url.includes('/v2/') ||
        request.url === `/upload?state=a%2Fb&digest=${encodeURIComponent(digestOf(body))}`
      if (isRight && request.method === 'PUT') stored.add(digestOf(body))
      response.writeHead(isRight ? 201 : 400).end()
    })
    await once(server.listen(0, '127.0.0.1'), 'listening')
    onTestFinished(() => server.close().closeAllConnections())
    const host = `127.0.0.1:${server.address().port}`
    return { stored, requests, host, destination: `docker://${host}/app:v1` }
  }

  it('sends only the blobs that the registry lacks', async () => {
    const { stored, destination } = await registry()
    const [base, next] = [await imageOf(['a']), await imageOf(['a'], ['b'])]
    expect(await exporting(base.image, destination)).toMatchObject({ layers: 1, uploaded: 2 })
    expect(await exporting(next.image, destination)).toMatchObject({ layers: 2, uploaded: 2 })
    const { digest, uploaded } = await exporting(next.image, destination)
    expect([uploaded, stored.has(digest)]).toEqual([0, true])
  })

  it('starts an upload afresh after it was cut and the registry has lost it', async () => {
    const faults = [(response) => response.destroy(), (response) => response.writeHead(404).end()]
    const { stored, destination } = await registry(
      ({ method }, response) => method === 'PUT' && faults.shift()?.(response),
    )
    await exporting((await imageOf(['a'])).image, destination)
    expect([faults.length, stored.size]).toEqual([0, 3])
  })

  it('asks for a token to push with, and shows it to no other host', async () => {
    const storage = await registry()
    const { requests, destination } = await registry(({ url, method, headers }, response, host) => {
      if (url.startsWith('/token')) return response.end('{"token":"t"}')
      if (!headers.authorization)
        return response.writeHead(401, { 'www-authenticate': `Bearer realm="http://${host}/token"` }).end()
      return (
        method === 'POST' && response.writeHead(202, { location: `http://${storage.host}/upload?state=a%2Fb` }).end()
      )
    })
    await exporting((await imageOf(['a'])).image, destination)
    expect(requests.map(({ url }) => decodeURIComponent(url))).toContain('/token?scope=repository:app:pull,push')
    expect(storage.requests.map(({ headers }) => headers.authorization)).toEqual([undefined, undefined])
  })

  it("gives the registry's reason for a refusal, and then sends no manifest", async () => {
    const reason = JSON.stringify({ errors: [{ message: 'read-only' }] })
    const { stored, destination } = await registry(
      ({ method }, response) => method === 'POST' && response.writeHead(405).end(reason),
    )
    expect(await failureOf(exporting((await imageOf(['a'])).image, destination))).toMatch(
      /did not take the blob.*read-only/,
    )
    expect(stored.size).toBe(0)
  })
})
