// Where an image is exported to, in skopeo's spellings.
import { CidfsError } from '../../errors.js'
import { type Reference, tryParseReference } from '../reference.js'

const FORMS = 'oci:DIR[:TAG], oci-archive:FILE[:TAG], docker-archive:FILE[:NAME:TAG] or docker://HOST/NAME[:TAG]'
/** The image specification's grammar for the names in a layout. */
const LAYOUT_NAME = /^[a-z0-9]+(?:(?:[-._:@+/]|--)[a-z0-9]+)*$/i

export interface LocalDestination {
  readonly format: 'oci' | 'oci-archive' | 'docker-archive'
  readonly path: string
  /** Of a layout, `latest` by default. */
  readonly tag: string
  /** The image's name in full, for the tools that load it. */
  readonly fullName: string | undefined
}

/** `name` is the image's own, if it has one. */
export function parseDestination(text: string, name: string | undefined): Reference | LocalDestination {
  const wrong = (): CidfsError =>
    new CidfsError('EINVAL', `${JSON.stringify(text)} is not a destination; write ${FORMS}`)
  if (text.startsWith('docker://')) {
    const reference = tryParseReference(text.slice('docker://'.length))
    if (reference === undefined || reference.digest !== undefined) throw wrong()
    return reference
  }
  const [, format, path, given] = /^(oci|oci-archive|docker-archive):([^:]+)(?::(.+))?$/s.exec(text) ?? []
  if (path === undefined) throw wrong()
  if (format === 'docker-archive') {
    if (given !== undefined && fullNameOf(given) === undefined) throw wrong()
    const fullName = fullNameOf(given ?? name)
    return { format, path, tag: fullName?.split(':').at(-1) ?? 'latest', fullName }
  }
  if (given !== undefined && !LAYOUT_NAME.test(given)) throw wrong()
  // A directory can hold many images, which one name for all would not tell apart.
  const fullName = format === 'oci-archive' && given === undefined ? fullNameOf(name) : undefined
  return { format: format as LocalDestination['format'], path, tag: given ?? 'latest', fullName }
}

function fullNameOf(name: string | undefined): string | undefined {
  const reference = name === undefined ? undefined : tryParseReference(name)
  return reference && reference.digest === undefined
    ? `${reference.host}/${reference.name}:${reference.tag}`
    : undefined
}
