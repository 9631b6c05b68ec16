import { join } from 'node:path'
import { CidfsError } from '../errors.js'

const SWARM_KEY_BYTES = 32
const SWARM_KEY_HEADER = '/key/swarm/psk/1.0.0/'

/** What the peer keeps in the repo. The directory is made when it is first needed. */
export interface PeerFiles {
  readonly dir: string
  /** Its private key. */
  readonly identity: string
  readonly knownPeers: string
  /** Held by the one process whose peer has that identity. */
  readonly lock: string
  /** By which commands reach that process. */
  readonly socket: string
}

export function peerFiles(repoDir: string): PeerFiles {
  const dir = join(repoDir, 'peer')
  const [identity, knownPeers] = [join(dir, 'identity'), join(dir, 'known.json')]
  return { dir, identity, knownPeers, lock: join(dir, 'lock'), socket: join(dir, 'control.sock') }
}

/** Reads a swarm.key in any of Kubo's three encodings, and writes it in the one that the library reads. */
export function parseSwarmKey(file: Buffer): Buffer {
  const encoding = file[0] === 0xff && file[1] === 0xfe ? 'utf16le' : 'latin1'
  const text = file.toString(encoding).replace(/^(\ufeff|\xef\xbb\xbf)/, '')
  const [, header, base, body = ''] = /^(\S+)\s+\/(base16|base64|bin)\/ *\r?\n(.*)$/s.exec(text) ?? []
  const key =
    base === 'bin'
      ? Buffer.from(body.slice(0, SWARM_KEY_BYTES), 'latin1')
      : Buffer.from(body.trim(), base === 'base16' ? 'hex' : 'base64')
  if (header !== SWARM_KEY_HEADER || key.length !== SWARM_KEY_BYTES) {
    throw new CidfsError('EINVAL', `it must have three lines: ${SWARM_KEY_HEADER}, /base16/ and 64 hexadecimal digits`)
  }
  return Buffer.from(`${SWARM_KEY_HEADER}\n/base16/\n${key.toString('hex')}`)
}
