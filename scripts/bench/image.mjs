// A Debian image, imported and unpacked.
import { join } from 'node:path'
import { buildDebianImage } from '../debian-image.mjs'
import { atMost, targets } from './report.mjs'
import { check, cidfs, seconds, sh } from './shell.mjs'

export const report = (of) =>
  targets('Images', [
    atMost('`image import` of Debian: time ÷ `umoci unpack`', of('image', 'cidfs') / of('image', 'umoci'), 1),
  ])

export async function run({ scratch, rounds, record }) {
  const tagged = `${buildDebianImage()}:latest`
  const [repo, bundle, copy] = ['repo', 'bundle', 'copy'].map((name) => join(scratch, name))
  for (let round = 0; round < rounds; round++) {
    await sh('cat "$1"/blobs/*/* >/dev/null; sync', buildDebianImage())
    record('image', 'umoci', await seconds(() => sh('umoci unpack --image "$1" "$2"; sync -f "$2"', tagged, bundle)))
    let cid
    const time = await seconds(async () => {
      cid = await cidfs(repo, 'image', 'import', `oci:${tagged}`)
    })
    record('image', 'cidfs', time)
    await cidfs(repo, 'get', `${cid}/usr`, copy)
    check((await sh('diff -r --no-dereference "$1"/rootfs/usr "$2"', bundle, copy)) === '', 'the image')
    await sh('rm -r "$@"', repo, bundle, copy)
  }
}
