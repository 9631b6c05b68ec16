// Results that are too long to gather, or whose lines hold tabs.
import { once } from 'node:events'

const BATCH_CHARACTERS = 64 * 1024

/** Writes text as it comes, no faster than it is read. The caller has quoted whatever came from strangers. */
export async function print(pieces: Iterable<string> | AsyncIterable<string>): Promise<void> {
  let batch = ''
  try {
    for await (const piece of pieces) {
      batch += piece
      if (batch.length < BATCH_CHARACTERS && !process.stdout.isTTY) continue
      const hasRoom = process.stdout.write(batch)
      batch = ''
      if (!hasRoom) await once(process.stdout, 'drain')
    }
  } finally {
    process.stdout.write(batch)
  }
}

export const printRows = (rows: readonly (readonly string[])[]): Promise<void> =>
  print(rows.map((fields) => `${fields.join('\t')}\n`))

const COLOURS = { red: 31, green: 32, yellow: 33, cyan: 36 } as const

export type Colour = keyof typeof COLOURS

/** In colour on a terminal, unless $NO_COLOR is set. */
export function paint(colour: Colour, text: string): string {
  const isShown = process.stdout.isTTY && !process.env.NO_COLOR && process.env.TERM !== 'dumb'
  return isShown ? `\x1b[${COLOURS[colour]}m${text}\x1b[0m` : text
}
