// What `tar import` and `image import` have in common.
import type { Argv } from 'yargs'
import { DEFAULT_LIMITS, type Limits } from '../archive/limits.js'
import type { Unpacked } from '../archive/tar/unpacker.js'
import { parseSize, SIZE_FORM } from '../config/units.js'
import { formatCid } from '../ipld/cid.js'
import { destinationOptions, treeOptions, UsageError, valueOption } from './command.js'
import { formatBytes, type Output } from './output.js'
import { skipOption } from './transfer.js'

const MAX_NAMED = 20
const LABELS = { setuid: 'Setuid', setgid: 'Setgid', capabilities: 'With capabilities', devices: 'Devices' } as const

export const unpackingOptions = <A>(parser: Argv<A>) =>
  destinationOptions(treeOptions(parser, 'maximal')).options({
    'skip-unsupported': skipOption,
    'max-entries': valueOption(`Refuse more entries than this (default: ${DEFAULT_LIMITS.maxEntries})`),
    'max-size': valueOption(`Refuse to expand to more than this (default: ${formatBytes(DEFAULT_LIMITS.maxSize)})`),
  })

export function limitsOf(flags: { maxEntries?: string | undefined; maxSize?: string | undefined }): Limits {
  const maxSize = flags.maxSize === undefined ? undefined : parseSize(flags.maxSize)
  if (flags.maxSize !== undefined && maxSize === undefined) throw new UsageError(`--max-size takes ${SIZE_FORM}`)
  if (!/^\d+$/.test(flags.maxEntries ?? '0')) throw new UsageError('--max-entries takes a whole number')
  return { maxSize, maxEntries: flags.maxEntries === undefined ? undefined : Number(flags.maxEntries) }
}

/** The CID alone goes to stdout. What would give power on a mount is named on stderr. */
export function reportUnpacked(out: Output, unpacked: Unpacked): void {
  out.endProgress()
  for (const [kind, label] of Object.entries(LABELS)) {
    const paths = unpacked[kind as keyof typeof LABELS]
    const more = paths.length > MAX_NAMED ? ` and ${paths.length - MAX_NAMED} more, which --json lists` : ''
    if (paths.length > 0) out.note(`${label} (${paths.length}): ${paths.slice(0, MAX_NAMED).join(', ')}${more}`)
  }
  const cid = formatCid(unpacked.cid)
  out.result(cid, { ...unpacked, cid })
}
