import { execFileSync } from 'node:child_process'
import { readFileSync } from 'node:fs'

export interface MountRow {
  readonly directory: string
  readonly source: string
  readonly type: string
  /** `major:minor`, on Linux. */
  readonly device?: string
}

const SOURCE_PREFIX = 'cidfs:'

/** A mount's source names its repo, so that `unmount` can find the server from the directory alone. */
export const sourceFor = (repo: string): string => SOURCE_PREFIX + encodeURIComponent(repo).replaceAll('%2F', '/')

export function repoOf({ source }: MountRow): string | undefined {
  return source.startsWith(SOURCE_PREFIX) ? decodeURIComponent(source.slice(SOURCE_PREFIX.length)) : undefined
}

/** The system's mounts, oldest first. Touches none of them. */
export function readMountTable(): MountRow[] {
  if (process.platform === 'linux') return parseMountInfo(readFileSync('/proc/self/mountinfo', 'utf8'))
  return parseBsdMounts(execFileSync('/sbin/mount', { encoding: 'utf8' }))
}

export const mountAt = (directory: string): MountRow | undefined =>
  readMountTable().findLast((row) => row.directory === directory)

export function parseMountInfo(text: string): MountRow[] {
  const unescapeField = (field = ''): string =>
    field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(Number.parseInt(octal, 8)))
  return text
    .split('\n')
    .filter((line) => line !== '')
    .map((line) => {
      const fields = line.split(' ')
      const [type = '', source] = fields.slice(fields.indexOf('-') + 1)
      return { directory: unescapeField(fields[4]), source: unescapeField(source), type, device: fields[2] ?? '' }
    })
}

export function parseBsdMounts(text: string): MountRow[] {
  return [...text.matchAll(/^(.+?) on (\/.*) \(([^,)]+)[^(]*$/gm)].map(([, source = '', directory = '', type = '']) => {
    return { directory, source, type }
  })
}
