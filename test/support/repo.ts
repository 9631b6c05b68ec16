// A real repo in a temporary directory, opened in the test's own process.
import { existsSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { onTestFinished } from 'vitest'
import { formatCid } from '../../src/ipld/cid.js'
import { linksOf } from '../../src/ipld/links.js'
import { checkRepo } from '../../src/operations/fsck.js'

/** For tests that make thousands of small repos, which a disk is slow to remove. */
export const IN_MEMORY = existsSync('/dev/shm') ? '/dev/shm' : tmpdir()

export function temporaryDirectory(parent = tmpdir()) {
  const dir = mkdtempSync(join(parent, 'cidfs-test-'))
  onTestFinished(() => rmSync(dir, { recursive: true, force: true }))
  return dir
}

export const packsIn = (repo) => readdirSync(join(repo, 'packs')).map((name) => join(repo, 'packs', name))

/** Flips one bit of the first stored copy of some bytes. */
export function flipBitOf(repo, bytes) {
  for (const pack of packsIn(repo)) {
    const content = readFileSync(pack)
    const at = content.indexOf(bytes)
    if (at < 0) continue
    content[at] ^= 1
    return writeFileSync(pack, content)
  }
  throw new Error('no pack holds those bytes')
}

/** What `fsck` finds, and the blocks that a listed version lacks. */
export async function whatIsBroken(repo) {
  const { damagedPaths } = await checkRepo(repo, false, () => {})
  const blocks = new Set(repo.history.all().map(({ cid }) => cid))
  for (const cid of blocks) {
    const bytes = await repo.blocks.tryGet(cid)
    if (bytes === undefined) damagedPaths.push({ path: formatCid(cid), reason: 'a version needs it' })
    else for (const link of await linksOf(cid, bytes)) blocks.add(link)
  }
  return damagedPaths
}
