import { readFileSync, rmSync, writeFileSync } from 'node:fs'
import { gzipSync } from 'node:zlib'
import { describe, expect, it } from 'vitest'
import { hostPlatform } from '../../src/images/platform.js'
import { parseSource } from '../../src/images/reference.js'
import { importImage } from '../../src/operations/image.js'
import { askOwner } from '../../src/session/owner-methods.js'
import { Blobs, digestOf, failureOf, member, sharedSession, symlink, tagged, tar } from '../archive/support.js'

const shared = sharedSession()
const importing = (source, options) => importImage(shared.session, source, options)
/** Each test image holds one file, which is named for it. */
const which = async (source, options) => Object.keys(await shared.entries((await importing(source, options)).cid))[1]
const saved = (bytes) => {
  const path = shared.fresh()
  writeFileSync(path, bytes)
  return path
}

describe('a registry reference', () => {
  const digest = digestOf('x')

  it.each([
    ['debian', { host: 'docker.io', name: 'library/debian', tag: 'latest' }],
    ['index.docker.io/user/app:1.0', { host: 'docker.io', name: 'user/app', tag: '1.0' }],
    ['localhost/app', { host: 'localhost', name: 'app' }],
    [`[::1]:5000/a/b_c:v1@${digest}`, { host: '[::1]:5000', name: 'a/b_c', digest }],
  ])('reads %s', (text, expected) => {
    expect(parseSource(`docker://${text}`)).toMatchObject(expected)
  })

  it.each(['', 'h.test/App', 'h.test/a/../b', 'h.test/a:', 'h.test/a@sha256:00', 'u:p@h.test/a', 'h.test:99999/a'])(
    'refuses "%s"',
    (text) => {
      expect(() => parseSource(`docker://${text}`)).toThrow('write docker://HOST/NAME')
    },
  )
})

describe('an OCI layout', () => {
  const blobs = new Blobs()
  const [one, two] = ['one', 'two'].map((name) => blobs.image([tar(name)]))

  it('is chosen from by tag or position, and lists its tags otherwise', async () => {
    const other = { ...blobs.put({}, 'application/xml'), annotations: {} }
    const dir = blobs.writeLayout(`${shared.fresh()}:x`, other, tagged(one, 'v1'), tagged(two, 'h.test/app:v2'))
    expect(await which(`oci:${dir}:v1`)).toBe('one')
    expect(await which(`${dir}:h.test/app:v2`)).toBe('two')
    expect(await which(`oci:${dir}:v2`)).toBe('two')
    expect(await which(`oci:${dir}:@1`)).toBe('two')
    expect(await failureOf(which(`oci:${dir}:v3`))).toContain('there is no tag "v3"; its tags are v1, h.test/app:v2')
    expect(await failureOf(which(dir))).toMatch(/several images.*its tags are v1, h.test\/app:v2/)
  })

  it('is chosen from by platform, through a nested index, and lists its platforms otherwise', async () => {
    const offer = (name, architecture, variant, os = 'linux') => ({
      ...blobs.image([tar(name)]),
      platform: { os, architecture, variant },
    })
    const offers = [
      offer('attestation', 'unknown', undefined, 'unknown'),
      offer('six', 'arm', 'v6'),
      offer('seven', 'arm', 'v7'),
      offer('host', hostPlatform().architecture),
    ]
    const dir = blobs.writeLayout(shared.fresh(), tagged(blobs.index(offers), 'latest'))
    expect(await which(dir)).toBe('host')
    expect(await which(dir, { platform: 'linux/arm' })).toBe('seven')
    expect(await which(dir, { platform: 'linux/arm/v6' })).toBe('six')
    expect(await failureOf(which(dir, { platform: 'linux/s390x' }))).toMatch(
      /no image for linux\/s390x; its platforms are linux\/arm\/v6, linux\/arm\/v7, linux\/\w+$/,
    )
  })

  it('gives a lone image whatever it is for, unless another platform is asked for', async () => {
    const dir = blobs.writeLayout(shared.fresh(), blobs.image([tar('lone')], { architecture: 'riscv64' }))
    expect(await which(dir)).toBe('lone')
    expect(await failureOf(which(dir, { platform: 'linux/amd64' }))).toContain('its platforms are linux/riscv64')
  })
})

describe('an archive from docker save', () => {
  const layer = tar('one', member('~big', { text: 'x'.repeat(1_100_000) }))
  const config = JSON.stringify({ os: 'linux', rootfs: { diff_ids: [digestOf(layer), digestOf(layer)] } })
  const name = `${digestOf(config).slice('sha256:'.length)}.json`
  const images = [{ Config: name, RepoTags: ['app:v1'], Layers: ['a/layer.tar', 'b/layer.tar'] }]
  const archive = tar(
    member('a/layer.tar', { text: layer.toString('latin1') }),
    symlink('b/layer.tar', '../a/layer.tar'),
    member(name, { text: config }),
    member('./manifest.json', { text: `\xef\xbb\xbf${JSON.stringify(images)}` }),
  )

  it('is read with its linked layers, by content, and after gzip', async () => {
    expect(await which(`docker-archive:${saved(archive)}:docker.io/library/app:v1`)).toBe('one')
    expect(await which(saved(archive))).toBe('one')
    expect(await which(saved(gzipSync(archive)))).toBe('one')
  })

  it('is refused when a layer or the config was changed, or it is cut off', async () => {
    const changed = (from, to) => saved(Buffer.from(archive.toString('latin1').replace(from, to), 'latin1'))
    expect(await failureOf(which(changed('xxxx', 'xyxx')))).toMatch(/layer 1 of 2.*does not match its digest/)
    expect(await failureOf(which(changed('linux', 'Linux')))).toMatch(/the config.*does not match its digest/)
    expect(await failureOf(which(saved(archive.subarray(0, 9000))))).toContain('cut off after 9000 bytes')
  })
})

describe('bad input', () => {
  const content = tar(member('f', { text: 'content' }))
  const compressed = gzipSync(content)
  const layout = (layers, options) => {
    const blobs = new Blobs()
    return blobs.writeLayout(shared.fresh(), blobs.image(layers, options))
  }
  const withLayerFile = (change) => {
    const dir = layout([content], { compress: () => compressed })
    change(`${dir}/blobs/${digestOf(compressed).replace(':', '/')}`)
    return dir
  }
  const withIndex = (text) => {
    const dir = layout([])
    writeFileSync(`${dir}/index.json`, text)
    return dir
  }
  const flip = (path) => writeFileSync(path, readFileSync(path).fill(0x55, 20, 24))

  it.each([
    ['a damaged layer', () => withLayerFile(flip), /layer 1 of 1 \(sha256:\w+\): it does not match its digest/],
    [
      'a cut-off layer',
      () => withLayerFile((path) => writeFileSync(path, compressed.subarray(0, 30))),
      'cut off after 30',
    ],
    ['a missing layer', () => withLayerFile(rmSync), 'is missing from it'],
    ['a layer that was cut off before it was hashed', () => layout([content.subarray(0, 515)]), 'cut off after 515'],
    ['a wrong diff id', () => layout([content], { compress: () => tar('other') }), 'its content does not match'],
    ['a config that lacks a layer', () => layout([content], { rootfs: { diff_ids: [] } }), 'config lists 0 layers'],
    ['an entry that climbs', () => layout([content, tar('../x')]), /layer 2 of 2.*"..\/x" climbs out of the root/],
    ['a digest that is a path', () => withIndex('{"manifests":[{"digest":"sha256:../../x"}]}'), 'not a SHA-256'],
    ['an index that is not JSON', () => withIndex('{'), 'index.json is not JSON'],
    ['an empty index', () => withIndex('{"manifests":null}'), 'it holds no image'],
    ['a plain tar', () => saved(content), 'use add or tar import'],
    ['a path that is not there', () => './debian', 'docker://HOST/NAME'],
    ['an archive that is not there', () => 'debian.tar.gz', 'docker://HOST/NAME'],
    ['a bare reference when offline', () => 'debian:12', /no such file.*--offline forbids/],
  ])('refuses %s, and leaves /mfs and the pins as they were', async (_, make, message) => {
    const state = async () => [shared.pins(), await askOwner(shared.session, 'commit', 'mfs')]
    const before = await state()
    expect(await failureOf(importing(make(), { to: '/mfs/images/new' }))).toMatch(message)
    expect(await state()).toEqual(before)
  })

  it('counts the limits over all layers', async () => {
    const dir = layout([tar('a', 'b'), tar('c')])
    expect(await failureOf(importing(dir, { maxEntries: 2 }))).toMatch(/layer 2 of 2.*--max-entries/)
    expect(await failureOf(importing(dir, { maxSize: 3000 }))).toMatch(/layer 2 of 2.*--max-size/)
  })
})
