// ACLs as `tar --acls` and star write them, turned into the form of Linux's extended attributes.

const VERSION = 2
const HEADER_BYTES = 4
const ENTRY_BYTES = 8
const NO_ID = 0xffffffff
const TAGS: Readonly<Record<string, { unnamed: number; named?: number }>> = {
  user: { unnamed: 0x01, named: 0x02 },
  group: { unnamed: 0x04, named: 0x08 },
  mask: { unnamed: 0x10 },
  other: { unnamed: 0x20 },
}
const ENTRY = /^(user|group|mask|other):(?:([^:]*):)?([r-])([w-])([x-])(?::(\d+))?$/

/** Undefined if an entry is malformed, or has a name and no number: what a name means depends on the machine. */
export function aclFromText(text: string): string | undefined {
  const entries: { tag: number; id: number; permissions: number }[] = []
  for (const line of text.replace(/#.*/g, '').split(/[,\n]/)) {
    if (line.trim() === '') continue
    const [, kind = '', name, read, write, execute, number] = ENTRY.exec(line.trim()) ?? []
    const tag = TAGS[kind]?.[name ? 'named' : 'unnamed']
    const id = name ? Number(number ?? /^\d+$/.exec(name)?.[0]) : NO_ID
    if (tag === undefined || !(id <= NO_ID)) return undefined
    entries.push({ tag, id, permissions: (read === 'r' ? 4 : 0) | (write === 'w' ? 2 : 0) | (execute === 'x' ? 1 : 0) })
  }
  const acl = Buffer.alloc(HEADER_BYTES + entries.length * ENTRY_BYTES)
  let at = acl.writeUInt32LE(VERSION)
  for (const { tag, permissions, id } of entries.sort((a, b) => a.tag - b.tag || a.id - b.id)) {
    at = acl.writeUInt32LE(id, acl.writeUInt16LE(permissions, acl.writeUInt16LE(tag, at)))
  }
  return acl.toString('latin1')
}
