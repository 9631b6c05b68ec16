// Sessions in the test's own process, and archives and images made byte by byte.
import { createHash } from 'node:crypto'
import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { afterAll, beforeAll, beforeEach } from 'vitest'
import { storedEntries } from '../../src/archive/stored-entries.js'
import { formatCid } from '../../src/ipld/cid.js'
import { Session } from '../../src/session/session.js'
import { readWhole } from '../../src/unixfs/file-reader.js'
import { sharedSandbox } from '../support/sandbox.js'

/** A sandbox with an offline session on its repo, for all the tests of a file. */
export function sharedSession() {
  const box = sharedSandbox()
  let count = 0
  const shared = {
    box,
    session: undefined,
    warnings: [],
    /** A path that no test has used. */
    fresh: () => box.path(`t${count++}`),
    pins: () => shared.session.repo.pins.list().map(formatCid),
    /** A tree's entries by path, each file with its `text`. */
    async entries(cid) {
      const found = {}
      for await (const entry of storedEntries(shared.session.treeOptions('maximal'), cid)) {
        const isSmall = entry.content?.size < 2 ** 22
        const text = isSmall ? (await readWhole(shared.session.dag, entry.content)).toString('latin1') : ''
        found[entry.path.join('/')] = { ...entry, text }
      }
      return found
    },
  }
  beforeAll(async () => {
    const log = { warn: (message) => shared.warnings.push(message), debug() {} }
    shared.session = await Session.open({ repo: box.repo, offline: true }, log)
  })
  beforeEach(() => void shared.warnings.splice(0))
  afterAll(() => shared.session.close())
  return shared
}

/** Arguments of setpriv. The one capability lets the user read this checkout, wherever it lies. */
export const UNPRIVILEGED = [
  ...['--reuid=1234', '--regid=1234', '--clear-groups'],
  ...['--inh-caps=+dac_read_search', '--ambient-caps=+dac_read_search'],
]

/** What an export writes. */
export async function collect(produce) {
  const parts = []
  await produce(async (chunks) => {
    for await (const chunk of chunks) parts.push(chunk)
  })
  return Buffer.concat(parts)
}

/** The error that a promise must reject with, which has to be one of ours and on one line. */
export async function failureOf(promise) {
  const error = await promise.then(
    () => new Error('it succeeded'),
    (thrown) => thrown,
  )
  if (error.name !== 'CidfsError' || error.message.includes('\n')) throw error
  return error.message
}

const padded = (bytes) => Buffer.concat([bytes], Math.ceil(bytes.length / 512) * 512)

/** One ustar member. A name that ends with a slash is a directory's. `pax` makes an extended header before it. */
export function member(name, { text = '', flag = name.endsWith('/') ? '5' : '0', pax, ...fields } = {}) {
  const { mode = flag === '5' ? 0o755 : 0o644, uid = 0, mtime = 1000, size = text.length, link = '' } = fields
  const header = Buffer.alloc(512)
  const numbers = { 100: mode, 108: uid, 116: 0, 124: size, 136: mtime, 329: fields.major ?? 0, 337: fields.minor ?? 0 }
  const texts = { 0: name, 148: ' '.repeat(8), 156: flag, 157: link, 257: 'ustar\x0000' }
  for (const [at, value] of Object.entries(numbers)) header.write(value.toString(8), Number(at))
  for (const [at, value] of Object.entries(texts)) header.write(value, Number(at), 'latin1')
  header.write(`${header.reduce((sum, byte) => sum + byte).toString(8)}\0`, 148)
  const records = Object.entries(pax ?? {}).map(([key, value]) => {
    const rest = ` ${key}=${value}\n`
    return String(rest.length + 6).padStart(6, '0') + rest
  })
  const extension = pax ? [member('pax', { flag: 'x', text: records.join('') })] : []
  return Buffer.concat([...extension, header, padded(Buffer.from(text, 'latin1'))])
}

export const symlink = (name, link) => member(name, { flag: '2', link })
export const hardLink = (name, link) => member(name, { flag: '1', link })

/** A string stands for an empty file or a directory. */
export const tar = (...members) =>
  Buffer.concat([...members.map((item) => (typeof item === 'string' ? member(item) : item)), Buffer.alloc(1024)])

export const digestOf = (bytes) => `sha256:${createHash('sha256').update(bytes).digest('hex')}`

const OCI = 'application/vnd.oci.image'

/** The blobs of some images, which can be written as a layout or served. */
export class Blobs extends Map {
  put(value, mediaType) {
    const bytes = Buffer.isBuffer(value) ? value : Buffer.from(JSON.stringify(value))
    this.set(digestOf(bytes), bytes)
    return { mediaType, digest: digestOf(bytes), size: bytes.length }
  }

  /** Every layer is declared as a plain tar, whatever `compress` makes of it. */
  image(tars, { compress = (bytes) => bytes, ...config } = {}) {
    const rootfs = { type: 'layers', diff_ids: tars.map(digestOf) }
    const manifest = {
      schemaVersion: 2,
      config: this.put({ os: 'linux', architecture: 'amd64', rootfs, ...config }, `${OCI}.config.v1+json`),
      layers: tars.map((bytes) => this.put(compress(bytes), `${OCI}.layer.v1.tar`)),
    }
    return this.put(manifest, `${OCI}.manifest.v1+json`)
  }

  index(manifests) {
    return this.put({ schemaVersion: 2, manifests }, `${OCI}.index.v1+json`)
  }

  writeLayout(directory, ...manifests) {
    mkdirSync(join(directory, 'blobs/sha256'), { recursive: true })
    for (const [digest, bytes] of this) writeFileSync(join(directory, 'blobs', digest.replace(':', '/')), bytes)
    writeFileSync(join(directory, 'oci-layout'), '{"imageLayoutVersion":"1.0.0"}')
    writeFileSync(join(directory, 'index.json'), JSON.stringify({ schemaVersion: 2, manifests }))
    return directory
  }
}

export const tagged = (descriptor, tag) => ({
  ...descriptor,
  annotations: { 'org.opencontainers.image.ref.name': tag },
})

/** A tree with a little of everything, made by a script. It needs root. */
export const richTree = (directory) => String.raw`mkdir ${directory}; cd ${directory}
  mkdir -p d/deep empty; echo one >a; ln a d/deep/a2; head -c 2500000 /dev/urandom >d/big; : >d/nothing
  printf 'not text' >$'caf\xe9'; ln -s ../a d/link; ln -s $'/no/\xff' dangling; mkfifo pipe; ln -P dangling d/dangling2
  long=$(printf 'n%.0s' {1..120}); mkdir $long; echo long >$long/$long$'\xfe'; ln $long/$long$'\xfe' z; ln -s $long/$long y
  mknod null c 1 3; mknod disk b 259 70000; printf x >su; chown 4000000000:3000000 su; chmod 6755 su
  printf x >capable; setcap cap_net_raw+ep capable; printf x >closed; chmod 0 closed; chmod 1777 empty
  setfattr -n user.bin -v 0x00ff0a a; setfattr -n 'user.a=b%3D' -v c d; setfattr -n user.empty a
  setfacl -m u:54321:rw d/nothing; setfacl -d -m g:54322:rx d/deep; chown -h 7:8 dangling
  touch -d @-86400.25 a; touch -h -d @2000.123456789 d/link d; touch -d @9000000000 closed`
