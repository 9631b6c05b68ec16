import { ROOT_ID } from '../../vfs/inode-table.js'
import type { Vfs } from '../../vfs/vfs.js'
import { VirtualDirectory } from '../../vfs/virtual.js'
import type { DriverOptions } from '../driver.js'

/** Their round trips take about a tenth of a second in all. */
const CHEAP_OPENS = 1000

export type OpenOptions = Pick<DriverOptions, 'readOnly' | 'allowOther' | 'writeback' | 'strictOpen'>

/**
 * Whether to answer OPEN. Once it is declined, the kernel opens and closes every file of the mount by itself, and a
 * warm read costs no request. That cannot be taken back, and gives up two things, both about read-only trees: an open
 * for writing is refused only at the write, and only O_DIRECT reads the bytes that share a page with a missing block.
 * So a mount that just looks at a few read-only files keeps answering.
 */
export class OpenPolicy {
  readonly isStrict: boolean
  #answered = 0

  constructor(vfs: Vfs, { readOnly, allowOther, writeback = false, strictOpen = false }: OpenOptions) {
    // A descriptor that can write to a read-only file can change the kernel's cache of it until we refuse the pages.
    // A writeback cache would do so at any write, and other users must never see it.
    const mixesTrees = !readOnly && vfs.table.get(ROOT_ID) instanceof VirtualDirectory
    this.isStrict = strictOpen || (mixesTrees && (writeback || allowOther))
  }

  answers(isReadOnlyFile: boolean): boolean {
    return this.isStrict || (isReadOnlyFile && ++this.#answered <= CHEAP_OPENS)
  }
}
