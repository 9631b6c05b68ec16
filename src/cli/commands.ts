import { ARCHIVES } from './catalog/archives.js'
import type { CommandEntry } from './catalog/entry.js'
import { FILES } from './catalog/files.js'
import { MOUNTS } from './catalog/mounts.js'
import { NETWORK } from './catalog/network.js'
import { UPKEEP } from './catalog/upkeep.js'

export type { CommandEntry }

/** In the order of `--help`. A command's file is loaded only when it is used. */
export const COMMANDS: readonly CommandEntry[] = [...MOUNTS, ...FILES, ...ARCHIVES, ...NETWORK, ...UPKEEP]
