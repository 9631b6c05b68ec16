/** A failure whose message is fit for a stranger to read: it names no remote and no local path. */
export class HttpError extends Error {
  readonly status: number

  constructor(status: number, message: string) {
    super(message)
    this.status = status
  }
}
