import { during } from '../errors.js'
import type { Cid } from '../ipld/cid.js'
import type { Content } from '../unixfs/file-blocks.js'
import { followsLayout } from '../unixfs/file-layout.js'
import { streamRange } from '../unixfs/file-reader.js'
import { writeContent } from '../unixfs/file-writer.js'
import { type Progress, quotePath } from './entry.js'
import { storedEntries } from './stored-entries.js'
import { type BuildOptions, TreeBuilder } from './tree-builder.js'

export interface ReencodeOptions extends BuildOptions {
  /** Store of each node only the attributes that it has now, instead of all that the schema stores. */
  readonly keepAbsent: boolean
  readonly progress?: Progress | undefined
}

/** Stores a tree anew, as `add` would. Content that already follows the profile is shared, and not read. */
export async function reencode(options: ReencodeOptions, cid: Cid): Promise<Cid> {
  const { dag, profile, lens, keepAbsent, progress } = options
  const relayout = async (content: Content): Promise<Content | undefined> =>
    (await followsLayout(dag, content, profile)) ? content : writeContent(dag, profile, streamRange(dag, content))
  const builder = await TreeBuilder.open(options)
  for await (const entry of storedEntries({ ...options, lens: { ...lens, schema: 'maximal' } }, cid)) {
    const original = entry.linkTo ? undefined : entry.content
    const content = await (original && relayout(original))?.catch((error) => {
      throw during(`cannot read ${quotePath(entry.path)}`, error)
    })
    await builder.add({ ...entry, content, absent: keepAbsent ? entry.absent : undefined })
    progress?.(content?.size ?? 0)
  }
  return builder.finish()
}
