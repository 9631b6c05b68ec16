import { PROFILES, type ProfileName, SCHEMAS, type Schema } from '../config/settings.js'
import { CidfsError, type Log } from '../errors.js'
import type { SessionOptions } from '../session/session.js'

/** As the flags that every command takes. */
export interface RepoOptions {
  /** The repo's directory. By default $CIDFS_REPO, or else $XDG_DATA_HOME/cidfs. */
  readonly repo?: string
  readonly config?: string
  readonly attribs?: Schema
  readonly profile?: ProfileName
  readonly offline?: boolean
  readonly kubo?: string
  readonly gateway?: readonly string[]
  /** Multiaddrs that end in /p2p/ID. */
  readonly peer?: readonly string[]
  /** Such as `30s`. */
  readonly timeout?: string
  /** By default, warnings go to `process.emitWarning`. */
  readonly onWarning?: (message: string) => void
}

export interface WriteOptions {
  /** Replace what is there, with all below it. */
  readonly force?: boolean
}

export interface AddOptions extends WriteOptions {
  /** A path under /mfs or /ipns/KEY at which to put the tree too. */
  readonly to?: string
  readonly attribs?: Schema
  /** Leave out what the schema cannot hold, rather than fail. */
  readonly skipUnsupported?: boolean
}

export interface TarOptions extends AddOptions {
  readonly maxEntries?: number
  /** In bytes, expanded. */
  readonly maxSize?: number
}

export interface ImageOptions extends TarOptions {
  /** The name to store the image under. By default the source's reference. */
  readonly name?: string
  /** Take a layer whose content does not hash to its `diff_id`, with a warning. */
  readonly acceptWrongDiffId?: boolean
  /** `OS/ARCH[/VARIANT]`. */
  readonly platform?: string
  /** Reach a registry on another machine without TLS. */
  readonly plainHttp?: boolean
}

/** For callers whom no compiler checks. */
export function checkChoice(option: string, value: string | undefined, choices: readonly string[]): void {
  if (value === undefined || choices.includes(value)) return
  throw new CidfsError('EINVAL', `${option} must be one of ${choices.join(', ')}, not ${JSON.stringify(value)}`)
}

export function checkSchema<O extends { readonly attribs?: Schema }>(options: O): O {
  checkChoice('attribs', options.attribs, SCHEMAS)
  return options
}

export function sessionOptionsOf(options: RepoOptions): SessionOptions {
  const { repo, config, attribs, profile, offline, kubo, gateway, peer, timeout } = checkSchema(options)
  checkChoice('profile', profile, Object.keys(PROFILES))
  if (repo === '') throw new CidfsError('EINVAL', 'repo is empty text')
  return { repo, config, attribs, profile, offline, kubo, gateway, peer, timeout }
}

export const logOf = ({ onWarning }: RepoOptions): Log => ({
  warn: onWarning ?? ((message) => process.emitWarning(message, 'CidfsWarning')),
  debug() {},
})
