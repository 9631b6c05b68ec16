// What a container needs in its root filesystem and the image may lack: places to mount on, and the network's files.
// The runtime would make the former itself, and they would then pass for changes that the container made.
import { chmodSync, lstatSync, mkdirSync, writeFileSync } from 'node:fs'
import { localFailure } from '../../archive/local/failure.js'
import { timeOf } from '../../archive/local/scan.js'
import { setTime } from '../../archive/local/syscalls.js'
import { EPOCH } from '../../attribs/attributes.js'
import { CidfsError } from '../../errors.js'
import { readIfPresent } from '../../repo/durable-file.js'
import { type Name, nameFromText, nameToBytes } from '../../unixfs/name.js'
import type { RootFiles } from './root-files.js'
import { type Container, SYSTEM_MOUNT_POINTS } from './runtime-spec.js'

export interface Prop {
  /** With no symlink in it. */
  readonly path: readonly Name[]
  /** Undefined for a directory. */
  readonly content: Buffer | undefined
}

export async function planScaffold(
  files: RootFiles,
  { volumes, invocation, network, hostname }: Pick<Container, 'volumes' | 'invocation' | 'network' | 'hostname'>,
): Promise<Prop[]> {
  const ifMissing = async (at: string, content?: Buffer): Promise<Prop[]> => {
    const { path, attributes } = await files.resolve(nameFromText(at))
    return attributes === undefined ? [{ path, content }] : []
  }
  const networkFile = async (at: string, text: string): Promise<Prop[]> => {
    const [etc, { path, attributes, content }] = await Promise.all([files.resolve('/etc'), files.resolve(at)])
    // With no network, what the image says is as good as ours.
    const isWanted = attributes === undefined || (content !== undefined && (network === 'host' || content.size === 0))
    return isWanted && etc.attributes?.type === 'directory' ? [{ path, content: Buffer.from(text) }] : []
  }
  const ofHost = (path: string): string => readIfPresent(path)?.toString() ?? ''
  const hosts = network === 'host' ? ofHost('/etc/hosts') : '127.0.0.1 localhost\n::1 localhost'
  const props = await Promise.all([
    ...[...SYSTEM_MOUNT_POINTS, invocation.cwd].map((path) => ifMissing(path)),
    ...volumes.map(({ destination, isDirectory }) => ifMissing(destination, isDirectory ? undefined : Buffer.alloc(0))),
    networkFile('/etc/hosts', `${hosts}\n127.0.1.1 ${hostname}\n`),
    network === 'host' ? networkFile('/etc/resolv.conf', ofHost('/etc/resolv.conf')) : [],
  ])
  return props.flat()
}

/** Makes the props below `root`, before anything runs there. The directories that hold them keep their times. */
export function buildScaffold(root: string, props: readonly Prop[]): void {
  for (const { path, content } of props) {
    let parent = nameFromText(root)
    for (const [depth, name] of path.entries()) {
      try {
        makeStep(parent, name, depth === path.length - 1 ? content : undefined)
      } catch (error) {
        throw localFailure('make', `/${path.slice(0, depth + 1).join('/')}`, error)
      }
      parent += `/${name}`
    }
  }
}

function makeStep(parent: Name, name: Name, content: Buffer | undefined): void {
  const local = nameToBytes(`${parent}/${name}`)
  const existing = lstatSync(local, { throwIfNoEntry: false })
  // No symlink is followed here, where it would lead into the host's files.
  if (existing && !(content ? existing.isFile() : existing.isDirectory())) {
    throw new CidfsError('EEXIST', `the image has something else than a ${content ? 'file' : 'directory'} there`)
  }
  if (existing && content === undefined) return
  const { mtimeNs } = lstatSync(nameToBytes(parent), { bigint: true })
  if (content === undefined) mkdirSync(local)
  else writeFileSync(local, content)
  if (existing === undefined) chmodSync(local, content ? 0o644 : 0o755)
  setTime(`${parent}/${name}`, EPOCH)
  setTime(parent, timeOf(mtimeNs))
}
