import { CidfsError } from '../errors.js'

/**
 * A file name, symlink target or attribute name: bytes, held as a string of one character a byte. Nothing is decoded,
 * so nothing is lost, and `<` gives the byte order that dag-pb sorts by.
 */
export type Name = string

export const MAX_NAME_BYTES = 255
/** Of a symlink's target: Linux's PATH_MAX without its NUL. */
export const MAX_TARGET_BYTES = 4095

export const nameFromText = (text: string): Name => Buffer.from(text).toString('latin1')

export const nameToBytes = (name: Name): Buffer => Buffer.from(name, 'latin1')

/** For people to read. Bytes that are not UTF-8 become U+FFFD. */
export const nameToText = (name: Name): string => nameToBytes(name).toString()

/** For messages: on one line, whatever the name holds. */
export const quoteName = (name: Name): string => JSON.stringify(nameToText(name.slice(0, 1024)))

export function isPosixName(name: Name): boolean {
  if (name === '' || name === '.' || name === '..' || name.length > MAX_NAME_BYTES) return false
  return !name.includes('/') && !name.includes('\0')
}

export const compareNames = (a: Name, b: Name): number => (a < b ? -1 : a > b ? 1 : 0)

export function checkName(name: Name): void {
  if (name.length > MAX_NAME_BYTES) throw new CidfsError('ENAMETOOLONG', `${quoteName(name)} is over 255 bytes long`)
  if (!isPosixName(name)) throw new CidfsError('EINVAL', `${quoteName(name)} cannot be the name of a file`)
}
