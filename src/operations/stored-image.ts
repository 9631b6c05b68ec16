import { findImage, importsOf, isImagePath, noSuchImage } from '../images/stored/names.js'
import { type Cid, formatCid } from '../ipld/cid.js'
import { withPath } from '../session/locate.js'
import type { Session } from '../session/session.js'

/**
 * Runs `use` on the image that a name or a path stands for, which collection leaves alone meanwhile. The CID that an
 * import printed stands for that import, as long as its names agree on one image.
 */
export function withImage<T>(session: Session, text: string, use: (cid: Cid) => Promise<T>): Promise<T> {
  const { repo } = session
  const holding = (cid: Cid): Promise<T> => withPath(session, formatCid(cid), () => use(cid))
  if (!isImagePath(text)) {
    const named = findImage(repo, text)
    return named === undefined ? Promise.reject(noSuchImage(text)) : holding(named.cid)
  }
  return withPath(session, text, ({ cid }) => {
    const [only, other] = new Set(importsOf(repo, cid).map((image) => image.cid))
    return only === undefined || other !== undefined ? use(cid) : holding(only)
  })
}
