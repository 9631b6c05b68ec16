import type { Progress } from '../archive/entry.js'
import { during } from '../errors.js'
import { parseDestination } from '../images/export/destination.js'
import { type PackedImage, packImage } from '../images/export/pack-image.js'
import { readLayout, writeLocalImage } from '../images/export/write-local.js'
import { findImage, isImagePath } from '../images/stored/names.js'
import { Workspace } from '../images/workspace.js'
import type { Cid } from '../ipld/cid.js'
import type { TreeOptions } from '../mfs/tree.js'
import type { Session } from '../session/session.js'
import { wholeTreeOptions } from './export-tree.js'
import type { ImageImportOptions } from './image.js'
import { withImage } from './stored-image.js'
import { ROOT } from './tar.js'

export interface ImageExportOptions extends Pick<ImageImportOptions, 'plainHttp' | 'dockerConfig'> {
  /** Called as each phase starts. What it returns is told of each step's bytes. */
  readonly onPhase?: ((phase: 'Packing' | 'Pushing', totalBytes?: number) => Progress) | undefined
}

export interface ExportedImage {
  /** The manifest's. */
  readonly digest: string
  readonly layers: number
  /** Of a push: how many blobs the registry lacked. */
  readonly uploaded?: number
}

/** `image` is a name or a path, and `destination` is in one of skopeo's spellings. */
export async function exportImage(
  session: Session,
  image: string,
  destination: string,
  { plainHttp, dockerConfig, onPhase }: ImageExportOptions = {},
): Promise<ExportedImage> {
  const { repo, log, settings } = session
  const target = parseDestination(destination, isImagePath(image) ? undefined : findImage(repo, image)?.name)
  const optionsFor = (rootfs: Cid): TreeOptions => ({
    ...wholeTreeOptions(session, rootfs, 'maximal'),
    lens: { schema: 'maximal', user: ROOT },
  })
  const exportCid = (cid: Cid): Promise<ExportedImage> =>
    Workspace.use(repo.paths, log, async (workspace) => {
      const pack = (): Promise<PackedImage> => packImage(session.dag, cid, optionsFor, workspace, onPhase?.('Packing'))
      const summary = ({ manifest, layers }: PackedImage): ExportedImage => ({
        digest: manifest.digest,
        layers: layers.length,
      })
      // A destination that will not do is reported before the long work.
      if ('path' in target) {
        if (target.format === 'oci') readLayout(target.path)
        const packed = await pack()
        await writeLocalImage(packed, target)
        return summary(packed)
      }
      const [{ Registry }, { pushImage }] = await Promise.all([
        import('../images/registry/registry.js'),
        import('../images/registry/push.js'),
      ])
      const { offline, timeoutMs } = settings.network
      const registry = new Registry(target, { offline, timeoutMs, log, plainHttp, dockerConfig, isForPush: true })
      try {
        await registry.greet()
        const packed = await pack()
        const uploaded = await pushImage(
          registry,
          packed,
          target.tag,
          onPhase && ((total) => onPhase('Pushing', total)),
        )
        return { ...summary(packed), uploaded }
      } finally {
        registry.close()
      }
    }).catch((error) => {
      throw during(`cannot export ${JSON.stringify(image)}`, error)
    })
  return withImage(session, image, exportCid)
}
