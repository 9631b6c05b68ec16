import { expect, test } from 'vitest'
import { parseDomain } from '../../src/names/name.js'

test.each(['my.work', 'docs.example.work', 'archive.zip', 'example.sh', 'example.md', 'example.rs', 'vitalik.eth'])(
  '%s is a domain, though a file could be called so',
  (domain) => expect(parseDomain(domain)).toBe(domain),
)

test.each(['go.work', 'go.mod', 'README.md', 'desktop.ini'])('%s is a file that programs look for', (name) =>
  expect(parseDomain(name)).toBeUndefined(),
)
