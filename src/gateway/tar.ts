import { type Cid, formatCid } from '../ipld/cid.js'
import type { Dag } from '../unixfs/dag.js'
import { isPosixName, type Name, nameToText } from '../unixfs/name.js'
import { FORMATS } from './format.js'
import type { Body, Reply } from './reply.js'
import { attachmentHeaders, notModified, validatorHeaders } from './representation.js'
import { cacheControlOf, type Target } from './target.js'

/** An archive of a tree, with everything under the one name. */
export type TarWriter = (dag: Dag, cid: Cid, name: Name) => Body

export function tarReply(target: Target, cid: Cid, writeTar: TarWriter): Reply {
  const { request, address, dag } = target
  const validators = { etag: `W/"${formatCid(cid)}.x-tar"`, cacheControl: cacheControlOf(target) }
  const [name = formatCid(cid)] = [address.root, ...address.names].slice(-1).filter(isPosixName)
  const headers = {
    ...validatorHeaders(validators),
    ...attachmentHeaders(request, FORMATS.tar, `${nameToText(name)}.tar`),
  }
  return notModified(request, validators) ?? { status: 200, headers, body: writeTar(dag, cid, name) }
}
