import { expect, test } from 'vitest'
import { parseMountInfo, repoOf, sourceFor } from '../../src/fuse/mount-table.js'

test('a mount is traced to its repo, whatever the two paths hold', () => {
  const repo = '/home/a b,c/100%\\é'
  const line = `36 25 0:51 / /mnt/my\\040files rw,nosuid shared:1 - fuse.cidfs ${sourceFor(repo)} rw,user_id=0\n`
  const [row] = parseMountInfo(line)
  expect(row).toMatchObject({ directory: '/mnt/my files', type: 'fuse.cidfs', device: '0:51' })
  expect(repoOf(row)).toBe(repo)
  expect(repoOf({ source: '/dev/sda1' })).toBeUndefined()
})
