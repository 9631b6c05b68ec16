import type { PackFacts } from './run-format.js'

type Range = [from: number, to: number]

/** The facts of several runs, joined: which parts of which packs the index answers for. */
export class Coverage {
  readonly #ranges = new Map<number, Range[]>()
  readonly #cuts = new Map<number, number>()

  constructor(facts: readonly PackFacts[]) {
    for (const [pack, length] of facts.flatMap(({ cuts }) => cuts)) {
      this.#cuts.set(pack, Math.min(length, this.#cuts.get(pack) ?? length))
    }
    for (const [pack, from, end] of facts.flatMap(({ covered }) => covered).sort((a, b) => a[1] - b[1])) {
      const to = Math.min(end, this.cutOf(pack))
      if (to <= from) continue
      const ranges = this.#ranges.get(pack) ?? []
      this.#ranges.set(pack, ranges)
      const last = ranges.at(-1)
      if (last !== undefined && from <= last[1]) last[1] = Math.max(last[1], to)
      else ranges.push([from, to])
    }
  }

  get packs(): number[] {
    return [...this.#ranges.keys()]
  }

  get facts(): PackFacts {
    const covered = [...this.#ranges].flatMap(([pack, ranges]) => ranges.map((range) => [pack, ...range] as const))
    return { covered, cuts: [...this.#cuts] }
  }

  get bytes(): number {
    return this.facts.covered.reduce((sum, [, from, to]) => sum + to - from, 0)
  }

  includes({ covered }: PackFacts): boolean {
    return covered.every(([pack, from, to]) =>
      this.#ranges.get(pack)?.some((range) => range[0] <= from && to <= range[1]),
    )
  }

  /** Infinity for a pack that was never cut. */
  cutOf(pack: number): number {
    return this.#cuts.get(pack) ?? Infinity
  }

  endOf(pack: number): number {
    return this.#ranges.get(pack)?.at(-1)?.[1] ?? 0
  }

  /** How much of what one run covers has been cut off since, from 0 to 1. */
  shareCut({ covered }: PackFacts): number {
    let [all, cut] = [0, 0]
    for (const [pack, from, to] of covered) {
      all += to - from
      cut += Math.max(0, to - Math.max(from, this.cutOf(pack)))
    }
    return cut && cut / all
  }

  /** What is not covered of a pack's first `size` bytes. */
  gaps(pack: number, size: number): Range[] {
    const gaps: Range[] = []
    let at = 0
    for (const [from, to] of [...(this.#ranges.get(pack) ?? []), [size, size] as Range]) {
      if (Math.min(from, size) > at) gaps.push([at, Math.min(from, size)])
      at = to
    }
    return gaps
  }

  /** Whether something that was covered no longer is, though it was not cut. */
  hasLostSince(earlier: Coverage, isGone: (pack: number) => boolean): boolean {
    return earlier.facts.covered.some(([pack, from, to]) => {
      const gaps = this.gaps(pack, Math.min(to, this.cutOf(pack)))
      return gaps.some(([, end]) => end > from) && !isGone(pack)
    })
  }
}
