// Incompressible input.
import { randomBytes, randomInt } from 'node:crypto'
import { createWriteStream } from 'node:fs'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { pack } from 'tar-stream'

export const MiB = 2 ** 20
export const GiB = 2 ** 30

/** A script that prints $1 random bytes, faster than /dev/urandom does. */
export const RANDOM_BYTES =
  'head -c $1 /dev/zero | openssl enc -aes-128-ctr -K $(openssl rand -hex 16) -iv 0 2>/dev/null'

/** A tar file of `count` files of random bytes under `tree/`. */
export async function writeTar(path, { count, perDirectory = 100, maxBytes = 8192 }) {
  const archive = pack()
  const written = pipeline(Readable.from(archive), createWriteStream(path))
  const add = (...entry) =>
    new Promise((done, fail) => archive.entry(...entry, (error) => (error ? fail(error) : done())))
  await add({ name: 'tree', type: 'directory' })
  for (let index = 0; index < count; index++) {
    const directory = `tree/d${Math.floor(index / perDirectory)}`
    if (index % perDirectory === 0) await add({ name: directory, type: 'directory' })
    await add({ name: `${directory}/file-${index}` }, randomBytes(randomInt(16, maxBytes)))
  }
  archive.finalize()
  await written
}
