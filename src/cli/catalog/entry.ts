import type { Command } from '../command.js'

export type CommandEntry = {
  readonly usage: string
  readonly summary: string
  /** A prefix that a released cidfs completes to another command, and that Tab leaves to that one. */
  readonly cedes?: string
} & (
  | { readonly load: () => Promise<{ command: Command }> }
  | { readonly commands: readonly CommandEntry[]; readonly examples: readonly string[] }
)

export const entry = (usage: string, summary: string, load: () => Promise<{ command: Command }>): CommandEntry => ({
  usage,
  summary,
  load,
})
