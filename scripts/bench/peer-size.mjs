// What the peer adds to an install: the files of the packages that nothing else needs.
import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'

const ROOT = join(import.meta.dirname, '../..')
/** IPNS keys need @libp2p/crypto without the peer. */
const isThePeers = (name) => /libp2p|datastore|multiaddr/.test(name) && name !== '@libp2p/crypto'

export function peerInstallBytes() {
  const { packages } = JSON.parse(readFileSync(join(ROOT, 'package-lock.json'), 'utf8'))
  const needsOf = (path) => {
    const { dependencies, optionalDependencies, peerDependencies } = packages[path]
    return Object.keys({ ...dependencies, ...optionalDependencies, ...peerDependencies })
  }
  const locate = (name, from) => {
    const path = join(from, 'node_modules', name)
    if (path in packages) return path
    return from === '' ? undefined : locate(name, from.slice(0, Math.max(0, from.lastIndexOf('/node_modules/'))))
  }
  const reach = (names) => {
    const found = new Set(names.flatMap((name) => locate(name, '') ?? []))
    for (const path of found) for (const name of needsOf(path)) found.add(locate(name, path) ?? path)
    return found
  }
  const others = reach(needsOf('').filter((name) => !isThePeers(name)))
  const added = [...reach(needsOf(''))].filter((path) => !others.has(path) && existsSync(join(ROOT, path)))
  return added.reduce((sum, path) => sum + bytesIn(join(ROOT, path)), 0)
}

function bytesIn(directory) {
  const entries = readdirSync(directory, { withFileTypes: true }).filter(({ name }) => name !== 'node_modules')
  const sizeOf = (entry) => (entry.isDirectory() ? bytesIn : (path) => statSync(path).size)(join(directory, entry.name))
  return entries.reduce((sum, entry) => sum + sizeOf(entry), 0)
}
