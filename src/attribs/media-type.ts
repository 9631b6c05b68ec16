import type { StoredAttrs } from '../unixfs/attrs.js'
import { MIME_TYPE_XATTR } from './xattrs.js'

// The grammar of RFC 9110 section 8.3.1, in ASCII only, so that what passes is safe as the value of a header.
const NAME = '[A-Za-z0-9][\\w!#$&^.+-]{0,126}'
const TOKEN = "[\\w!#$%&'*+.^`|~-]+"
const QUOTED = '"(?:[ !#-[\\]-~]|\\\\[ -~])*"'
const MEDIA_TYPE = new RegExp(`^${NAME}/${NAME}(?: *; *${TOKEN}=(?:${TOKEN}|${QUOTED}))*$`)
const MAX_LENGTH = 1024

/** Whether text is one media type, with or without parameters: `text/css` or `text/html; charset=utf-8`. */
export const isMediaType = (text: string): boolean => text.length <= MAX_LENGTH && MEDIA_TYPE.test(text)

/** The type that a file carries, among its attributes or else in an old Metadata wrapper. An invalid one is ignored. */
export function storedMediaType(stored: StoredAttrs, wrapperType: string | undefined): string | undefined {
  return [stored.posix?.xattrs?.get(MIME_TYPE_XATTR), wrapperType]
    .map(trimmed)
    .find((type) => type && isMediaType(type))
}

/** Some programs store an attribute with the newline or the NUL that ended it. */
const trimmed = (value: string | undefined): string | undefined =>
  value !== undefined && value.length <= MAX_LENGTH ? value.replace(/\0$/, '').trim() : undefined
