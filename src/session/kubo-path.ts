import { posix } from 'node:path'
import { nameFromText } from '../unixfs/name.js'
import type { IpfsPath } from '../unixfs/path.js'
import type { Session } from './session.js'

const PREFIX = 'kubo:'

export const isKuboPath = (text: string): boolean => text.startsWith(PREFIX)

/** Where `kubo:/path`, in the attached Kubo's own MFS, leads now. It goes through the parent, so it keeps its name. */
export async function resolveKuboPath({ remotes }: Session, text: string): Promise<IpfsPath> {
  const kubo = remotes.requireKubo()
  const path = posix.resolve('/', text.slice(PREFIX.length))
  const cid = await kubo.mfsCid(path)
  if (path === '/') return { namespace: 'ipfs', cid, names: [] }
  return { namespace: 'ipfs', cid: await kubo.mfsCid(posix.dirname(path)), names: [nameFromText(posix.basename(path))] }
}
