// What the commands that read and write archives have in common.
import { statSync } from 'node:fs'
import { pipeline } from 'node:stream/promises'
import type { Argv } from 'yargs'
import { type Input, readInput, writeWholeFile } from '../archive/local/streams.js'
import { type Cid, formatCid } from '../ipld/cid.js'
import { UsageError, valueOption } from './command.js'
import type { Output } from './output.js'

export const skipOption = {
  type: 'boolean',
  describe: 'Leave out what the schema cannot hold, such as device nodes, instead of failing',
} as const

/** `-` is standard input. */
export const inputOf = (argument: string): Input => (argument === '-' ? process.stdin : argument)

/** Lets go of standard input afterwards: a read ahead on a silent pipe would keep a failed command from ending. */
export async function withInput<T>(argument: string, use: (input: Input) => Promise<T>): Promise<T> {
  try {
    return await use(inputOf(argument))
  } finally {
    if (argument === '-') process.stdin.destroy()
  }
}

/** For a progress bar: undefined unless all are regular files. */
export function sizeOf(inputs: readonly Input[]): number | undefined {
  try {
    const files = inputs.map((input) => (typeof input === 'string' ? statSync(input) : undefined))
    return files.every((file) => file?.isFile()) ? files.reduce((sum, file) => sum + (file?.size ?? 0), 0) : undefined
  } catch {
    // Reading it will say why.
    return undefined
  }
}

export const exportOptions = <A>(parser: Argv<A>) =>
  parser
    .positional('path', { type: 'string', demandOption: true, describe: '/ipfs/…, /ipns/…, /mfs/… or a CID' })
    .option('output', { ...valueOption('Write to this file, not to standard output'), alias: 'o' })

/** Standard output carries the archive alone. With a file to write, it carries the tree's CID. */
export async function runExport(
  out: Output,
  output: string | undefined,
  produce: (write: (chunks: AsyncIterable<Buffer>) => Promise<void>) => Promise<Cid>,
): Promise<void> {
  const file = output === '-' ? undefined : output
  if (file === '') throw new UsageError('--output is empty')
  if (file === undefined && process.stdout.isTTY) {
    throw new UsageError('an archive is not for a terminal; redirect it, or give -o FILE')
  }
  const progress = out.progress('Exporting')
  let bytes = 0
  const count = (length: number): void => {
    bytes += length
    progress(length)
  }
  const root = await produce((chunks) => {
    const counted = readInput(chunks, count)
    return file === undefined ? pipeline(counted, process.stdout, { end: false }) : writeWholeFile(file, counted)
  })
  if (file !== undefined) out.result(formatCid(root), { cid: formatCid(root), bytes })
}
