import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { formatCid } from '../../src/ipld/cid.js'
import { create } from '../../src/mfs/entries.js'
import { writeContent } from '../../src/unixfs/file-writer.js'
import { Blocks, mockServer } from '../remote/mocks.js'
import { MemoryStore, memoryDag, openTree, USER, V1 } from '../support/memory.js'

/** Trees that are held elsewhere, and can be served through `blocks.serve`. */
export class FarTrees {
  readonly #store = new MemoryStore()
  readonly #dag = memoryDag(this.#store)
  readonly blocks = new Blocks(this.#store.blocks)

  /** A directory of files with attribute nodes. Returns its CID as text. */
  async directory(files, profile = V1) {
    const tree = await openTree({ dag: this.#dag, profile, schema: 'common' })
    for (const [name, bytes] of Object.entries(files)) {
      const content = await writeContent(this.#dag, profile, [Buffer.from(bytes)])
      await create(tree.root, name, { type: 'file', mode: 0o640, ...USER, mtime: { secs: 1e9, nsecs: 0 }, content })
    }
    return formatCid((await tree.snapshot()).cid)
  }
}

/** Longer than a busy machine pauses between the requests of one round. */
const QUIET_MS = 150

/** A gateway that answers only once no request has come for a while, so its `rounds` count round trips, not time. */
export async function roundTripGateway(serve) {
  let held = []
  let timer: NodeJS.Timeout | undefined
  const counts = { rounds: 0, widest: 0 }
  const release = () => {
    const round = held
    held = []
    counts.rounds++
    counts.widest = Math.max(counts.widest, round.length)
    for (const [request, reply] of round) serve(request, reply)
  }
  const server = await mockServer((request, reply) => {
    held.push([request, reply])
    clearTimeout(timer)
    timer = setTimeout(release, QUIET_MS)
  })
  return Object.assign(server, { counts })
}

export function writeConfig(box, config) {
  mkdirSync(box.repo, { recursive: true })
  writeFileSync(join(box.repo, 'config'), JSON.stringify(config))
}
