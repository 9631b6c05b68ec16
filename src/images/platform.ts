import { CidfsError } from '../errors.js'
import type { Platform } from './documents.js'

/** From the names of Node and of uname to Go's, which images use. */
const ARCHITECTURES = new Map(
  Object.entries({ x64: 'amd64', x86_64: 'amd64', aarch64: 'arm64', ia32: '386', i386: '386', ppc64: 'ppc64le' }),
)
const DEFAULT_VARIANTS = new Map(Object.entries({ amd64: 'v1', arm64: 'v8', arm: 'v7' }))

/** Containers on macOS run Linux too. */
export const hostPlatform = (): Platform => ({
  os: 'linux',
  architecture: ARCHITECTURES.get(process.arch) ?? process.arch,
})

export function parsePlatform(text: string): Platform {
  const [, os, name = '', variant] = /^([\w.-]+)\/([\w.-]+)(?:\/([\w.-]+))?$/.exec(text.toLowerCase()) ?? []
  if (os === undefined) {
    throw new CidfsError('EINVAL', `${JSON.stringify(text)} is not a platform, such as linux/amd64 or linux/arm/v7`)
  }
  // Go has a ppc64 of its own, which is big-endian.
  return { os, architecture: name === 'ppc64' ? name : (ARCHITECTURES.get(name) ?? name), variant }
}

export const formatPlatform = ({ os, architecture, variant }: Platform): string =>
  [os || 'unknown', architecture || 'unknown', ...(variant ? [variant] : [])].join('/')

const variantOf = ({ architecture, variant }: Platform): string | undefined =>
  variant || DEFAULT_VARIANTS.get(architecture ?? '')

/** The first that fits. When no variant is asked for, the usual one is preferred and any other will do. */
export function pickPlatform<T extends { platform: Platform }>(offers: readonly T[], wanted: Platform): T {
  const near = offers.filter(
    ({ platform }) => platform.os === wanted.os && platform.architecture === wanted.architecture,
  )
  const found = near.find(({ platform }) => variantOf(platform) === variantOf(wanted))
  const picked = found ?? (wanted.variant ? undefined : near[0])
  if (picked !== undefined) return picked
  // Attestations are listed as images for an unknown platform.
  const existing = offers.map(({ platform }) => formatPlatform(platform)).filter((name) => name !== 'unknown/unknown')
  throw notAmong(`image for ${formatPlatform(wanted)}`, 'platforms', existing)
}

const MAX_LISTED = 50

export function listed(kind: string, names: readonly string[]): string {
  const unique = [...new Set(names)]
  const more = unique.length > MAX_LISTED ? ` and ${unique.length - MAX_LISTED} more` : ''
  const shown = unique.slice(0, MAX_LISTED).map((name) => name.slice(0, 256))
  return unique.length === 0 ? `it has no ${kind}` : `its ${kind} are ${shown.join(', ')}${more}`
}

export const notAmong = (wanted: string, kind: string, existing: readonly string[]): CidfsError =>
  new CidfsError('ENOENT', `there is no ${wanted}; ${listed(kind, existing)}`)
