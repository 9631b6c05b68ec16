// Builds stored trees from literals.
import { bytesField, varintField } from '../../src/ipld/protobuf.js'
import { NO_ATTRS } from '../../src/unixfs/attrs.js'
import { DataTag, DataType } from '../../src/unixfs/data.js'
import { putDirectory } from '../../src/unixfs/directory-writer.js'
import { writeContent } from '../../src/unixfs/file-writer.js'
import { nameFromText } from '../../src/unixfs/name.js'
import { putFile, putSymlink } from '../../src/unixfs/node.js'
import { V1 } from '../support/memory.js'

export const MTIME = { secs: 1_700_000_000, nsecs: 0 }

export const typed = (type) => ({
  mode: 0o640,
  mtime: MTIME,
  posix: { uid: 12, gid: 34, xattrs: new Map([['user.mime_type', type]]) },
})

export function builder(dag, profile = V1) {
  const file = async (content, attrs = NO_ATTRS) =>
    putFile(dag, profile, await writeContent(dag, profile, [Buffer.from(content)]), attrs)
  /** Entries are text for a plain file, or what these functions return. `encode` turns each key into a name's bytes. */
  const directory = async (entries, attrs = NO_ATTRS, encode = nameFromText) => {
    const changes = new Map()
    for (const [name, entry] of Object.entries(entries)) {
      changes.set(encode(name), await (typeof entry === 'string' ? file(entry) : entry))
    }
    return putDirectory(dag, profile, undefined, changes, attrs)
  }
  const wrapper = async (content, type) => {
    const { cid, tsize } = await file(content)
    const data = varintField(DataTag.type, DataType.metadata) + bytesField(DataTag.data, bytesField(0x0a, type))
    return dag.putNode(1, [{ name: '', cid, tsize }], data)
  }
  return { file, directory, wrapper, symlink: (target) => putSymlink(dag, profile, target, NO_ATTRS) }
}
