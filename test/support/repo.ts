// A real repo in a temporary directory, opened in the test's own process.
import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { onTestFinished } from 'vitest'

export function temporaryDirectory() {
  const dir = mkdtempSync(join(tmpdir(), 'cidfs-test-'))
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
