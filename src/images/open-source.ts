// From what the user typed to an image that can be read, and the name to give it.
import { statSync } from 'node:fs'
import { basename, resolve } from 'node:path'
import { readFileChunks } from '../archive/local/streams.js'
import { during, type Log } from '../errors.js'
import type { RepoPaths } from '../repo/paths.js'
import type { Platform } from './documents.js'
import { openLocalImage } from './local-image.js'
import type { Image } from './manifest.js'
import { saveFromEngine, saveStream } from './piped-image.js'
import {
  formatReference,
  type LocalSource,
  parseSource,
  type Reference,
  STDIN,
  tryParseReference,
} from './reference.js'
import type { RegistryOptions } from './registry/registry.js'
import { Workspace } from './workspace.js'

export interface SourceOptions extends RegistryOptions {
  readonly platform: Platform | undefined
  readonly maxSize: number | undefined
  readonly paths: RepoPaths
  readonly log: Log
}

export interface OpenedImage extends Image {
  readonly name: string
  readonly isRemote: boolean
}

export async function withSource<T>(
  text: string,
  options: SourceOptions,
  use: (image: OpenedImage) => Promise<T>,
): Promise<T> {
  const { platform, maxSize, paths, log } = options
  const source = parseSource(text)
  if ('host' in source) return withRegistry(source, !text.startsWith('docker://'), options, use)
  const useFile = async (file: LocalSource, nameOf: (tag: string | undefined) => string): Promise<T> => {
    const { tag, ...image } = await openLocalImage(file, platform)
    return use({ ...image, name: nameOf(tag), isRemote: false })
  }
  const nameOf = (tag: string | undefined): string =>
    'engine' in source ? localName(source.name, source.name, true) : localName(source.path, tag)
  if ('path' in source && !isPipe(source.path)) return useFile(source, nameOf)
  return Workspace.use(paths, log, async (workspace) => {
    const path = workspace.path('archive')
    if ('engine' in source) await saveFromEngine(source, path, maxSize)
    else await saveStream(source.path === STDIN ? process.stdin : readFileChunks(source.path), path, maxSize)
    return useFile({ format: undefined, selector: undefined, ...source, path }, nameOf)
  })
}

function isPipe(path: string): boolean {
  try {
    const stats = path === STDIN ? undefined : statSync(path)
    return stats === undefined || stats.isFIFO() || stats.isSocket()
  } catch {
    // Opening it will say why.
    return false
  }
}

/** The image's own name if the source has it in full, and otherwise the file's with the tag. */
function localName(path: string, tag = 'latest', isFull = /[:/]/.test(tag)): string {
  const reference = isFull ? tryParseReference(tag) : undefined
  if (reference !== undefined) return formatReference(reference)
  const file = path === STDIN ? 'stdin' : basename(resolve(path)).replace(/\.(tar(\.\w+)?|t[gx]z)$/, '')
  const plain = (part: string): string =>
    part
      .replace(/[^\w.-]+/g, '-')
      .replace(/^\W+/, '')
      .slice(0, 128)
  return `${plain(file) || 'image'}:${plain(tag) || 'latest'}`
}

async function withRegistry<T>(
  reference: Reference,
  isBare: boolean,
  options: SourceOptions,
  use: (image: OpenedImage) => Promise<T>,
): Promise<T> {
  const registry = new (await import('./registry/registry.js')).Registry(reference, options)
  try {
    const image = await registry.open(options.platform).catch((error) => {
      throw isBare ? during('there is no such file, and as a registry reference it fails', error) : error
    })
    return await use({ ...image, name: formatReference(reference), isRemote: true })
  } finally {
    registry.close()
  }
}
