import { CidfsError } from '../../errors.js'

export const cutOff = (format: string): CidfsError => new CidfsError('EIO', `the ${format} stream is cut off`)

export const damaged = (format: string, reason: string): CidfsError =>
  new CidfsError('EIO', `the ${format} stream is damaged: ${reason}`)

/** zstd's own default limit. */
export const MAX_WINDOW_BYTES = 128 * 1024 * 1024

export const windowTooLarge = (): CidfsError =>
  new CidfsError('ENOTSUP', 'its zstd window is over the limit of 128 MiB; pipe it through `zstd -dc --long=31` first')
