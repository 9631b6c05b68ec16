import { randomUUID } from 'node:crypto'
import { existsSync, readdirSync } from 'node:fs'
import { link, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { CidfsError, errnoOf, messageOf } from '../errors.js'
import { readIfPresent, replaceFile, syncDirectory } from '../repo/durable-file.js'
import type { Space } from '../repo/space.js'
import { generateKey, type KeyType, keyTypeOf, nameOfKey } from './key-format.js'
import { type KeyName, parseKeyName } from './name.js'

/** The default key. It counts as there from the start, and is made when it is first needed. */
export const LOCAL_KEY = 'local'

/** Without dots, so that a label can never stand in for a domain. */
const isLabel = (text: string): boolean => /^\w[\w-]{0,63}$/.test(text) && parseKeyName(text) === undefined

export interface KeyInfo {
  readonly label: string
  readonly name: KeyName
  readonly type: KeyType
}

/** Private keys, a file each. Any process may add one, and a running mount sees it at once. */
export class Keystore {
  readonly #directory: string
  readonly #space: Space | undefined
  readonly #known = new Map<string, { key: Buffer; info: KeyInfo }>()

  constructor(directory: string, space?: Space) {
    this.#directory = directory
    this.#space = space
  }

  labels(): string[] {
    const others = readdirSync(this.#directory).filter((label) => isLabel(label) && label !== LOCAL_KEY)
    return [LOCAL_KEY, ...others.sort()]
  }

  has(label: string): boolean {
    return label === LOCAL_KEY || (isLabel(label) && this.labels().includes(label))
  }

  async privateKey(label: string): Promise<Buffer> {
    if (label === LOCAL_KEY && !existsSync(join(this.#directory, label))) {
      const create = (): Promise<boolean> => this.#create(label, generateKey('ed25519'))
      // A mere listing makes it, and that has to work on a full disk.
      await (this.#space?.spending(0, 'lease', create) ?? create())
    }
    const key = this.has(label) ? readIfPresent(join(this.#directory, label)) : undefined
    if (key !== undefined) return key
    throw new CidfsError('ENOENT', `there is no key ${JSON.stringify(label)}; see \`cidfs key ls\``)
  }

  async describe(label: string): Promise<KeyInfo> {
    const key = await this.privateKey(label)
    const known = this.#known.get(label)
    if (known?.key.equals(key)) return known.info
    try {
      const info = { label, name: await nameOfKey(key), type: keyTypeOf(key) }
      this.#known.set(label, { key, info })
      return info
    } catch (error) {
      const cure = `put a copy of it back, or remove the key with \`cidfs key rm ${label}\``
      throw new CidfsError('EIO', `${join(this.#directory, label)} is damaged (${messageOf(error)}); ${cure}`, {
        cause: error,
      })
    }
  }

  /** The label of a local key, given that label or any spelling of its name. */
  async find(text: string): Promise<string | undefined> {
    if (this.has(text)) return text
    const name = parseKeyName(text)
    if (name === undefined) return undefined
    for (const label of readdirSync(this.#directory).filter(isLabel)) {
      // One damaged key must not stop every other name from resolving.
      if ((await this.describe(label).catch(() => undefined))?.name === name) return label
    }
    return undefined
  }

  /** Never replaces a key. */
  async add(label: string, key: Buffer): Promise<KeyInfo> {
    if (!isLabel(label)) {
      const rule = 'use up to 64 letters, digits, "_" and "-"'
      throw new CidfsError('EINVAL', `${JSON.stringify(label)} cannot be the label of a key; ${rule}`)
    }
    const twin = await this.find(await nameOfKey(key))
    if (twin !== undefined) throw new CidfsError('EEXIST', `that key is here already, as ${twin}`)
    if (!(await this.#create(label, key))) throw new CidfsError('EEXIST', `there is a key ${label} already`)
    return this.describe(label)
  }

  async remove(label: string): Promise<void> {
    await rm(join(this.#directory, label), { force: true })
    await syncDirectory(this.#directory)
  }

  /** False if the label is taken. A link, unlike a rename, fails when another process got there first. */
  async #create(label: string, key: Buffer): Promise<boolean> {
    const temporary = join(this.#directory, `.${randomUUID()}`)
    await replaceFile(temporary, key)
    try {
      await link(temporary, join(this.#directory, label))
      return true
    } catch (error) {
      if (errnoOf(error) === 'EEXIST') return false
      throw error
    } finally {
      await rm(temporary)
      await syncDirectory(this.#directory)
    }
  }
}
