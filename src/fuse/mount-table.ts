import { execFileSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'

export interface MountRow {
  readonly directory: string
  readonly source: string
  readonly type: string
  /** `major:minor`, on Linux. */
  readonly device?: string
}

/** What Linux adds. */
export interface MountInfoRow extends MountRow {
  readonly id: string
  readonly parentId: string
  /** The directory of the filesystem that is mounted: `/` but for a bind mount. */
  readonly root: string
  /** Those of the filesystem, with commas between. */
  readonly options: string
  /** The peer groups by which mounts and unmounts below it are passed on. */
  readonly groups: readonly string[]
}

/** By their text alone. A directory is within itself. */
export const isWithin = (path: string, directory: string): boolean => `${path}/`.startsWith(join(directory, '/'))

const SOURCE_PREFIX = 'cidfs:'

/** A mount's source names its repo, so that `unmount` can find the server from the directory alone. */
export const sourceFor = (repo: string): string => SOURCE_PREFIX + encodeURIComponent(repo).replaceAll('%2F', '/')

export function repoOf({ source }: Pick<MountRow, 'source'>): string | undefined {
  return source.startsWith(SOURCE_PREFIX) ? decodeURIComponent(source.slice(SOURCE_PREFIX.length)) : undefined
}

/** The system's mounts, oldest first. Touches none of them. */
export function readMountTable(): MountRow[] {
  if (process.platform === 'linux') return parseMountInfo(readFileSync('/proc/self/mountinfo', 'utf8'))
  return parseBsdMounts(execFileSync('/sbin/mount', { encoding: 'utf8' }))
}

export const mountAt = (directory: string): MountRow | undefined =>
  readMountTable().findLast((row) => row.directory === directory)

export function parseMountInfo(text: string): MountInfoRow[] {
  const unescapeField = (field = ''): string =>
    field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(Number.parseInt(octal, 8)))
  return text
    .split('\n')
    .filter((line) => line !== '')
    .map((line) => {
      const fields = line.split(' ')
      const [id = '', parentId = '', device = '', root, directory] = fields
      const [type = '', source, options] = fields.slice(fields.indexOf('-') + 1)
      return {
        directory: unescapeField(directory),
        source: unescapeField(source),
        type,
        device,
        id,
        parentId,
        root: unescapeField(root),
        options: unescapeField(options),
        groups: fields.flatMap((field) => /^(?:shared|master):(\d+)$/.exec(field)?.[1] ?? []),
      }
    })
}

export function parseBsdMounts(text: string): MountRow[] {
  return [...text.matchAll(/^(.+?) on (\/.*) \(([^,)]+)[^(]*$/gm)].map(([, source = '', directory = '', type = '']) => {
    return { directory, source, type }
  })
}
