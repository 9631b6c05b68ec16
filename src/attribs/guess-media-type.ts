// The type of a file that stores none. The libraries load on first use, to keep start-up quick.
import { type Name, nameToText } from '../unixfs/name.js'

/** How much of a file `sniffMediaType` wants. */
export const SNIFF_BYTES = 4100

const BINARY = 'application/octet-stream'
/** The control bytes that no text has, as the WHATWG's MIME Sniffing Standard lists them. */
// biome-ignore lint/suspicious/noControlCharactersInRegex: they are what is looked for
const BINARY_BYTE = /[\0-\x08\x0b\x0e-\x1a\x1c-\x1f]/
const UTF16_MARK = /^(\xff\xfe|\xfe\xff)/
/** Formats that can begin as text. Any other signature in text is chance, such as a note that starts with "BM". */
const TEXT_FORMAT = /^(text\/|application\/(pdf|postscript|eps|rtf|x-unix-archive|x-deb|x-cpio|pgp-encrypted)$)/
const PROLOGUE = /^(?:\s|<\?[^>]*>|<!--(?:(?!-->).)*-->|<!doctype (?!html)[^>[]*(?:\[[^\]]*\])?\s*>)*/is
const HTML_TAG = /^<(!doctype html|html|head|body|meta|title|script|style|iframe|table|div|h1|br|[abp])[\s>/]/i
const JSON_TOKEN = /\s*(?:[{}[\],:]|"(?:[^"\\\n]|\\.)*(?:"|\\?$)|-?\d[\d.eE+-]*|true|false|null|[a-z-]{0,4}$)/gy

/** By the name's extension. */
export async function mediaTypeByName(name: Name): Promise<string | undefined> {
  // The library would take a whole name such as "html" for an extension.
  const extension = /.\.([^./]+)$/s.exec(nameToText(name))?.[1]
  return extension === undefined ? undefined : ((await import('mime')).default.getType(extension) ?? undefined)
}

/** By the first `SNIFF_BYTES` of a file, or all of a shorter one. */
export async function sniffMediaType(head: Buffer): Promise<string> {
  const bytes = head.toString('latin1')
  if (UTF16_MARK.test(bytes) && !isMpegFrame(head)) return 'text/plain'
  const { fileTypeFromBuffer } = await import('file-type')
  // It reads into containers, and can throw where one is cut off.
  const signature = (await fileTypeFromBuffer(head).catch(() => undefined))?.mime
  if (BINARY_BYTE.test(bytes)) return signature ?? BINARY
  if (signature !== undefined && TEXT_FORMAT.test(signature)) return signature
  return typeOfText(new TextDecoder().decode(head), head.length < SNIFF_BYTES)
}

/** MPEG layer I audio starts like UTF-16, but does not go on to decode as it. */
function isMpegFrame(head: Buffer): boolean {
  return head[0] === 0xff && BINARY_BYTE.test(head.toString('utf16le'))
}

function typeOfText(text: string, isWhole: boolean): string {
  const isXml = text.startsWith('<?xml')
  const markup = text.replace(PROLOGUE, '')
  if (/^<svg[\s>]/.test(markup)) return 'image/svg+xml'
  if (HTML_TAG.test(markup) && !isXml) return 'text/html'
  if (isXml) return /^<(!doctype )?html[\s>]/i.test(markup) ? 'application/xhtml+xml' : 'application/xml'
  return isJson(text, isWhole) ? 'application/json' : 'text/plain'
}

function isJson(text: string, isWhole: boolean): boolean {
  if (!/^\s*[{[]/.test(text)) return false
  if (!isWhole) return text.replace(JSON_TOKEN, '') === ''
  try {
    JSON.parse(text)
    return true
  } catch {
    return false
  }
}
