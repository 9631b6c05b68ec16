// From what a tar member says to an entry of a tree.

import { ACCESS_ACL, DEFAULT_ACL, isPlainAcl } from '../../attribs/acl.js'
import { CidfsError, type Log } from '../../errors.js'
import type { TreeOptions } from '../../mfs/tree.js'
import type { Xattrs } from '../../unixfs/attrs.js'
import { type Content, putLeaf } from '../../unixfs/file-blocks.js'
import { writeContent } from '../../unixfs/file-writer.js'
import { MAX_TARGET_BYTES, type Name, quoteName } from '../../unixfs/name.js'
import type { ByteReader } from '../byte-reader.js'
import type { Entry } from '../entry.js'
import { type Extent, writeSparseContent } from '../sparse-content.js'
import { aclFromText } from './acl-text.js'
import type { Member } from './member.js'
import { parseRemark, xattrsIn } from './pax.js'

const MAX_PATH_BYTES = 16 * 1024
const ACL_KEYS = new Map([
  ['SCHILY.acl.access', ACCESS_ACL],
  ['SCHILY.acl.default', DEFAULT_ACL],
])

/** A member's name as a path from the root. As in every tar, a leading slash counts for nothing. */
export function pathOf(name: Name, subject = () => quoteName(name)): Name[] {
  if (name.length > MAX_PATH_BYTES) throw new CidfsError('ENAMETOOLONG', `${subject()} is over the limit of 16 KiB`)
  const path: Name[] = []
  for (const part of name.split('/')) {
    if (part === '' || part === '.') continue
    if (part !== '..') path.push(part)
    else if (path.pop() === undefined) throw new CidfsError('EINVAL', `${subject()} climbs out of the root`)
  }
  return path
}

/** All but the content. */
export function entryOf(member: Member, path: readonly Name[], log: Log): Entry {
  const { name, linkName, mode, uid, gid, mtime, major, minor, records } = member
  if (path.length === 0 && member.type !== 'directory') {
    throw new CidfsError('ENOTDIR', `${quoteName(name)} stands for the root, and is not a directory`)
  }
  if (member.type === 'hardLink') {
    const linkTo = pathOf(linkName, () => `${quoteName(name)} links to ${quoteName(linkName)}, which`)
    return { path, type: 'file', mode, uid, gid, mtime, linkTo }
  }
  if (member.type === 'symlink' && (linkName === '' || linkName.length > MAX_TARGET_BYTES || linkName.includes('\0'))) {
    throw new CidfsError('EINVAL', `the target of ${quoteName(name)} is empty, holds a NUL or is over 4095 bytes`)
  }
  if (member.unknownFlag !== undefined) {
    log.warn(`${quoteName(name)} has the unknown tar type ${quoteName(member.unknownFlag)}, and is stored as a file`)
  }
  const entry = { path, type: member.type, mode, uid, gid, mtime, major, minor, target: linkName }
  if (records.length === 0) return entry
  const remark = parseRemark(records.find(([key]) => key === 'comment')?.[1])
  const isSocket = remark?.isSocket && member.type === 'file' && member.storedSize === 0 && !member.sparse
  return { ...entry, type: isSocket ? 'socket' : member.type, absent: remark?.absent, xattrs: xattrsOf(member, log) }
}

function xattrsOf({ name, records }: Member, log: Log): Xattrs | undefined {
  const xattrs = xattrsIn(records)
  for (const [key, text] of records) {
    const xattr = ACL_KEYS.get(key)
    if (xattr === undefined || xattrs.has(xattr) || text.trim() === '') continue
    const acl = aclFromText(text)
    if (acl === undefined) log.warn(`left out the ACL of ${quoteName(name)}: it has no numeric ids; use tar --xattrs`)
    else if (xattr === DEFAULT_ACL || !isPlainAcl(acl)) xattrs.set(xattr, acl)
  }
  return xattrs.size > 0 ? xattrs : undefined
}

/** Reads a file's data, and stores it. Each byte is copied once, into the chunk that the store takes over. */
export async function storeContent(
  { dag, profile }: TreeOptions,
  reader: ByteReader,
  { storedSize, sparse }: Member,
): Promise<Content | undefined> {
  if (sparse !== undefined) return writeSparseContent(dag, profile, sparse.size, extentsOf(reader, sparse.numbers))
  if (storedSize > profile.chunkSize) return writeContent(dag, profile, chunksOf(reader, storedSize, profile.chunkSize))
  return storedSize === 0 ? undefined : putLeaf(dag, profile, await reader.readCopy(storedSize))
}

async function* chunksOf(reader: ByteReader, size: number, chunkSize: number): AsyncGenerator<Buffer> {
  for (let left = size; left > 0; left -= chunkSize) yield await reader.readCopy(Math.min(left, chunkSize))
}

async function* extentsOf(reader: ByteReader, numbers: readonly number[]): AsyncGenerator<Extent> {
  for (let at = 0; at < numbers.length; at += 2) {
    let offset = numbers[at] as number
    for await (const bytes of reader.stream(numbers[at + 1] as number)) {
      yield [offset, bytes]
      offset += bytes.length
    }
  }
}
