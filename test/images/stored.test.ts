import { once } from 'node:events'
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { dirname } from 'node:path'
import { gzipSync } from 'node:zlib'
import { afterEach, describe, expect, it, onTestFinished, vi } from 'vitest'
import { credentialsFor } from '../../src/images/registry/credentials.js'
import { findImage, listImages, removeImage } from '../../src/images/stored/names.js'
import { formatCid, parseCid } from '../../src/ipld/cid.js'
import { importImage } from '../../src/operations/image.js'
import { importTar } from '../../src/operations/tar.js'
import { askOwner } from '../../src/session/owner-methods.js'
import { Blobs, digestOf, failureOf, hardLink, member, sharedSession, tagged, tar } from '../archive/support.js'

const shared = sharedSession()
const { box } = shared
const importing = (source, options) => importImage(shared.session, source, { dockerConfig: box.dir, ...options })
const names = () => listImages(shared.session.repo).map(({ name }) => name)
const collect = () => askOwner(shared.session, 'collect', undefined)
const isHere = (cid) => shared.session.repo.blocks.localSize(cid) !== undefined

function layout(layers, config, directory = shared.fresh()) {
  const blobs = new Blobs()
  return blobs.writeLayout(directory, tagged(blobs.image(layers, config), 'v1'))
}

function saved(layer, RepoTags) {
  const config = JSON.stringify({ os: 'linux', rootfs: { diff_ids: [digestOf(layer)] } })
  const manifest = JSON.stringify([{ Config: 'config', RepoTags, Layers: ['layer'] }])
  const files = { layer: layer.toString('latin1'), config, 'manifest.json': manifest }
  return tar(...Object.entries(files).map(([name, text]) => member(name, { text })))
}

afterEach(async () => {
  vi.unstubAllEnvs()
  for (const name of names()) await removeImage(shared.session.repo, findImage(shared.session.repo, name))
})

describe('a stored image', () => {
  it('holds its config and root filesystem, and has one CID however the config was spelled', async () => {
    const oci = { created: '2024-01-02T03:04:05.5Z', config: { Cmd: ['sh'], Labels: { a: '', b: '1' } } }
    const docker = {
      config: { Labels: { b: '1', a: '' }, Hostname: 'h', Tty: false, User: '', Entrypoint: null, Cmd: ['sh'] },
      docker_version: '20',
      created: '2024-01-02T03:04:05.500+00:00',
    }
    const { image, cid } = await importing(layout([tar('f')], oci))
    const entries = await shared.entries(parseCid(image))
    expect(Object.keys(entries)).toEqual(['', 'config.json', 'rootfs', 'rootfs/f'])
    expect(JSON.parse(entries['config.json'].text)).toMatchObject({ os: 'linux', ...oci })
    expect((await importing(layout([tar('f')], docker))).image).toBe(image)
    expect(await importing(layout([tar('f')], {}))).toMatchObject({ cid, image: expect.not.stringMatching(image) })
  })

  it('is named after its source or as asked, under any spelling of that name', async () => {
    writeFileSync(box.path('saved.tar'), saved(tar('a'), ['docker.io/library/app:2']))
    await importing(box.path('saved.tar'))
    await importing(layout([tar('b')], {}, box.path('my layout')))
    await importing(layout([tar('c')]), { name: 'tool' })
    const { image } = await importing(layout([tar('d')]), { name: 'tool:latest' })
    expect(names()).toEqual(['app:2', 'my-layout:v1', 'tool:latest'])
    expect(formatCid(findImage(shared.session.repo, 'docker.io/library/tool').cid)).toBe(image)
    for (const name of ['', '/mfs/a', 'a b', '-x', image]) {
      expect(await failureOf(importing(box.path('saved.tar'), { name }))).toContain('cannot name an image')
    }
  })

  it('is kept while it has a name, and freed with its last', async () => {
    const source = layout([tar('kept')])
    const { cid, image } = await importing(source, { name: 'one' })
    await importing(source, { name: 'two' })
    expect(await box.cidfs('image', 'rm', 'one')).toBe('one')
    await collect()
    expect([isHere(cid), isHere(parseCid(image))]).toEqual([true, true])
    expect(await box.cidfs('image', 'ls')).toMatch(new RegExp(`^two  ${image}  linux/amd64  \\d+ B`))
    await removeImage(shared.session.repo, findImage(shared.session.repo, 'two'))
    await collect()
    expect([isHere(cid), isHere(parseCid(image))]).toEqual([false, false])
  })

  it('loses its names with the pin of its root filesystem, and leaves alone a pin that it did not make', async () => {
    const source = layout([tar('pinned')])
    const { cid } = await importing(source, { name: 'one' })
    await box.cidfs('pin', 'rm', formatCid(cid))
    await collect()
    expect([names(), isHere(cid)]).toEqual([[], false])
    await importTar(shared.session, [tar('pinned')])
    await importing(source, { name: 'two' })
    await removeImage(shared.session.repo, findImage(shared.session.repo, 'two'))
    expect(shared.pins()).toContain(formatCid(cid))
  })

  it('leaves the pin to a user who has since asked for it', async () => {
    const { cid } = await importing(layout([tar('wanted')]), { name: 'one' })
    await box.cidfs('pin', 'add', formatCid(cid))
    await removeImage(shared.session.repo, findImage(shared.session.repo, 'one'))
    expect(shared.pins()).toContain(formatCid(cid))
  })
})

describe('importing from a registry again', () => {
  const base = tar(member('su', { mode: 0o4755 }), 'gone', member('a', { text: 'a' }), hardLink('b', 'a'))

  /** `pull` serves these layers as app:v1, and returns the result with the indices of those that were downloaded. */
  async function registry() {
    const blobs = new Blobs()
    let [manifest, asked] = [undefined, []]
    const server = createServer(({ url }, response) => {
      const wanted = url.split('/').at(-1)
      asked.push(wanted)
      response.end(blobs.get(wanted === 'v1' ? manifest.digest : wanted))
    })
    await once(server.listen(0, '127.0.0.1'), 'listening')
    onTestFinished(() => server.close().closeAllConnections())
    return async (layers, options) => {
      manifest = blobs.image(layers)
      asked = []
      const result = await importing(`127.0.0.1:${server.address().port}/app:v1`, options)
      return { ...result, downloaded: [...layers.keys()].filter((at) => asked.includes(digestOf(layers[at]))) }
    }
  }

  it('downloads only the layers above those that it knows, and gives what a first import gives', async () => {
    const pull = await registry()
    const first = await pull([base, tar('old', '.wh.su')])
    expect(first.downloaded).toEqual([0, 1])
    expect(await pull([base, tar('old', '.wh.su')])).toEqual({ ...first, downloaded: [] })
    await collect()
    const moved = [base, tar('.wh.gone', hardLink('c', 'a'))]
    const { downloaded, cid, image, counts, setuid } = await pull(moved)
    expect(downloaded).toEqual([1])
    expect(await importing(layout(moved))).toMatchObject({ cid, image, counts, setuid: ['/su'] })
    expect(setuid).toEqual(['/su'])
  })

  it('downloads them all under other settings or limits', async () => {
    const pull = await registry()
    await pull([base])
    expect(await failureOf(pull([base], { maxEntries: 2 }))).toContain('--max-entries')
    expect((await pull([base], { attribs: 'minimal' })).downloaded).toEqual([0])
  })
})

describe('a source', () => {
  const pathsOf = async (cid) => Object.keys(await shared.entries(cid)).slice(1)

  it('may be standard input, and leaves no copy of it', async () => {
    const input = gzipSync(saved(tar('piped'), null))
    const { stdout } = await box.try(['image', 'import', '-'], { input })
    expect(await pathsOf(parseCid(stdout.trim()))).toEqual(['piped'])
    expect([names(), readdirSync(`${box.repo}/work`)]).toEqual([['stdin:latest'], []])
  })

  it.each([
    ['docker', 'docker-daemon:app:3', 'save app:3'],
    ['podman', 'containers-storage:app:3', 'save --quiet --format docker-archive app:3'],
  ])("may be %s's own store", async (engine, source, args) => {
    const bin = shared.fresh()
    mkdirSync(bin)
    vi.stubEnv('PATH', bin)
    expect(await failureOf(importing(source))).toContain(`${engine} is not installed`)
    writeFileSync(`${bin}/archive`, saved(tar('stored'), null))
    writeFileSync(`${bin}/${engine}`, `#!/bin/sh\necho "$@" >${bin}/args; /bin/cat ${bin}/archive`, { mode: 0o755 })
    expect(await pathsOf((await importing(source)).cid)).toEqual(['stored'])
    expect([names(), readFileSync(`${bin}/args`, 'utf8')]).toEqual([['app:3'], `${args}\n`])
    writeFileSync(`${bin}/${engine}`, '#!/bin/sh\necho No such image >&2; exit 1')
    expect(await failureOf(importing(source))).toContain(`\`${engine} save\` failed: No such image`)
  })

  it("loses eStargz's own files, at the top alone", async () => {
    const layer = tar('.prefetch.landmark', '.no.prefetch.landmark', 'd/stargz.index.json', 'stargz.index.json')
    expect(await pathsOf((await importing(layout([layer]))).cid)).toEqual(['d', 'd/stargz.index.json'])
  })

  it('with a wrong diff_id is named as that, and can be accepted', async () => {
    const source = layout([tar('stale')], { compress: () => gzipSync(tar('real')) })
    expect(await failureOf(importing(source))).toMatch(/the diff_id is sha256.*--accept-wrong-diff-id/)
    expect(await pathsOf((await importing(source, { acceptWrongDiffId: true })).cid)).toEqual(['real'])
    expect(shared.warnings).toEqual([expect.stringContaining('diff_id')])
  })
})

it("finds podman's logins, by the nearest namespace", async () => {
  const home = shared.fresh()
  const login = (file, auths) => {
    mkdirSync(dirname(`${home}/${file}`), { recursive: true })
    const entries = Object.entries(auths).map(([key, registrytoken]) => [key, { registrytoken }])
    writeFileSync(`${home}/${file}`, JSON.stringify({ auths: Object.fromEntries(entries) }))
  }
  const variables = {
    DOCKER_CONFIG: 'docker',
    XDG_RUNTIME_DIR: 'run',
    XDG_CONFIG_HOME: 'etc',
    REGISTRY_AUTH_FILE: 'own',
  }
  for (const [name, path] of Object.entries(variables)) vi.stubEnv(name, `${home}/${path}`)
  login('run/containers/auth.json', { 'a.test': 'host', 'a.test/team': 'team', 'b.test/team': 'b', 'd.test': 'run' })
  login('etc/containers/auth.json', { 'c.test': 'kept' })
  login('own', { 'd.test': 'own' })
  const found = []
  for (const [host, name] of [
    ['a', 'team/app'],
    ['a', 'teamwork'],
    ['b', 'other'],
    ['c', 'x'],
    ['d', 'x'],
  ]) {
    found.push((await credentialsFor(`${host}.test`, undefined, name))?.bearerToken)
  }
  expect(found).toEqual(['team', 'host', undefined, 'kept', 'own'])
})
