// What the parts make their Markdown tables with. A figure that was not measured is NaN, and shows as a blank.

export const number = (value) => (Number.isFinite(value) ? String(Number(value.toPrecision(3))) : '')

/** A list of one table, or of none. Rows and columns that have no figure are left out. */
export function table(head, rows) {
  const shown = rows.filter((row) => row.slice(1).some((cell) => cell !== ''))
  const isUsed = head.map((_, column) => shown.some((row) => (row[column] ?? '') !== ''))
  const line = (row) => `| ${head.flatMap((_, column) => (isUsed[column] ? [row[column] ?? ''] : [])).join(' | ')} |`
  return shown.length === 0 ? [] : [[head, head.map(() => '---'), ...shown].map(line).join('\n')]
}

const judged = (what, value, target, isMet) => [what, number(value), target, isMet ? 'met' : '**missed**']

export const atMost = (what, value, limit) => judged(what, value, `at most ${limit}`, value <= limit)
export const atLeast = (what, value, limit) => judged(what, value, `at least ${limit}`, value >= limit)
/** A row with no target. */
export const figure = (what, value) => [what, number(value), '', '']

/** A table of the rows above. `more` heads the cells that the caller has added to them. */
export const targets = (title, rows, more = []) =>
  table(
    [title, 'Measured', 'Target', '', ...more],
    rows.filter((row) => row[1] !== ''),
  )
