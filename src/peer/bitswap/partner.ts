/** Another peer, as the two halves of bitswap see it. */
export interface Partner {
  /** Each has a stream of its own, so that wants do not wait behind blocks. Call each once at a time. */
  sendWants(message: Buffer): Promise<void>
  sendAnswers(message: Buffer): Promise<void>
  /** Hangs up. A peer that was only slow may come back at once, and one that cheated not for a while. */
  drop(reason: string, offence: 'slow' | 'cheating'): void
}
