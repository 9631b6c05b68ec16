// What the pages that the gateway makes have in common. They load nothing and run nothing.
import { isUtf8 } from 'node:buffer'
import { createHash } from 'node:crypto'
import { type Name, nameToBytes, nameToText } from '../unixfs/name.js'

/** Part of each page's ETag. Raise it with any change to the markup or the style. */
export const PAGE_VERSION = 1

const STYLE = `
:root { color-scheme: light dark; --text: #1c2128; --dim: #636c76; --line: #e3e7eb; --link: #0a5fc2; --tint: #f5f7f9;
  --odd: #9a3412; --mono: ui-monospace, SFMono-Regular, Menlo, Consolas, "DejaVu Sans Mono", monospace }
@media (prefers-color-scheme: dark) {
  :root { --text: #e2e8ee; --dim: #939da8; --line: #2c333b; --link: #6cb2ff; --tint: #1b2027; --odd: #fdba74 }
}
body { max-width: 72rem; margin: 0 auto; padding: 2rem 1.25rem; color: var(--text); font: 15px/1.5 system-ui, sans-serif }
a { color: var(--link); text-decoration: none; unicode-bidi: isolate }
a:hover { text-decoration: underline }
header, footer { padding: 0 .75rem; overflow-wrap: anywhere }
h1 { margin: 0; font-size: 1.15rem; font-weight: 600 }
h1 a { margin: 0 .15em }
h1 a:first-child { display: inline-block; max-width: 20ch; overflow: hidden; text-overflow: ellipsis;
  vertical-align: bottom; white-space: nowrap }
p { margin: .4rem 0 1.25rem; color: var(--dim); font-size: .85rem }
footer p { margin-top: 1rem }
code, pre { font: .8rem/1.5 var(--mono) }
pre { padding: .75rem; border-radius: 6px; background: var(--tint); white-space: pre-wrap; overflow-wrap: anywhere }
mark { padding: 0 .15em; border-radius: 3px; background: var(--tint); color: var(--odd); font: .8em var(--mono);
  unicode-bidi: isolate }
table { width: 100%; border-collapse: collapse }
th, td { padding: .4rem .75rem; border-bottom: 1px solid var(--line); color: var(--dim); text-align: left;
  vertical-align: baseline; white-space: nowrap }
th { font-size: .8rem; font-weight: 600 }
td { font: .8rem/1.5 var(--mono) }
tbody tr:hover { background: var(--tint) }
td:first-child { width: 100%; overflow: hidden; font: inherit; white-space: pre-wrap; overflow-wrap: anywhere }
.directory td:first-child a { font-weight: 600 }
.directory td:first-child::after { content: "/" }
.size { text-align: right }
.ipfs-hash { color: inherit }
@media (max-width: 48rem) {
  body { padding: 1rem .25rem }
  h1 { font-size: 1rem }
  thead { display: none }
  tr { display: flex; flex-wrap: wrap; gap: 0 .75rem; padding: .5rem .75rem; border-top: 1px solid var(--line) }
  td { padding: 0; border: 0; font-size: .7rem }
  td:empty, td:last-child { display: none }
}
`

export const PAGE_HEADERS = {
  'Content-Type': 'text/html; charset=utf-8',
  'Content-Security-Policy': `default-src 'none'; style-src 'sha256-${createHash('sha256').update(STYLE).digest('base64')}'`,
} as const

/** `title` is HTML. */
export const pageStart = (title: string): string => `<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>${title}</title><style>${STYLE}</style></head><body>
`
export const PAGE_END = '</body></html>\n'

export const escapeHtml = (text: string): string => text.replace(/[&<>"']/g, (special) => `&#${special.charCodeAt(0)};`)

/** Controls, line breaks, invisible spaces, and the marks that would show "gpj.exe" as "exe.jpg". Joiners are spelling. */
const UNSEEN = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}\u200b\u2060\ufeff]/gu
const UTF8_SEQUENCE = /[^\x80-\xff]+|[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}|./gs

/** A name as HTML, in which what cannot be seen and what is not UTF-8 are spelt out. */
export function showName(name: Name): string {
  const spell = (prefix: string, digits: number, character: string): string =>
    `<mark>${prefix}${character.charCodeAt(0).toString(16).toUpperCase().padStart(digits, '0')}</mark>`
  return name.replace(UTF8_SEQUENCE, (bytes) =>
    isUtf8(nameToBytes(bytes))
      ? escapeHtml(nameToText(bytes)).replace(UNSEEN, (character) => spell('U+', 4, character))
      : Array.from(bytes, (byte) => spell('\\x', 2, byte)).join(''),
  )
}
