// The life of a process that serves HTTP. It owns nothing in the repo, so it runs alone or beside a mount.

import { storedEntries } from '../archive/stored-entries.js'
import { writeTar } from '../archive/tar/write.js'
import type { GatewaySettings } from '../config/settings.js'
import { messageOf } from '../errors.js'
import { type RunningGateway, startGateway } from '../gateway/server.js'
import type { TarWriter } from '../gateway/tar.js'
import type { Cid } from '../ipld/cid.js'
import { Names } from '../names/names.js'
import { Remotes } from '../remote/remotes.js'
import { Lease } from '../repo/lease.js'
import type { Session } from '../session/session.js'
import { collectWhenNeeded } from './auto-gc.js'
import { startSharing } from './sharing.js'

/** Returns once it listens. Close it before the session. */
export async function openGateway(session: Session, listen?: GatewaySettings['listen']): Promise<RunningGateway> {
  const { repo, settings, log } = session
  const { gateway, network } = settings
  // As in Kubo, NoFetch leaves the DNS to be asked.
  const noSources = { ...network, kubo: undefined, peer: undefined, gateways: [], providerRouters: [], nameRouters: [] }
  const remotes = gateway.noFetch ? new Remotes(repo, noSources, log) : session.remotes
  const names = gateway.noFetch ? new Names(repo, remotes, settings.names, log) : session.names
  const running = await startGateway({
    settings: { ...gateway, listen: listen ?? gateway.listen, noDnsLink: gateway.noDnsLink || network.offline },
    local: repo.blocks,
    store: remotes.store,
    names,
    log,
    hold: (cid) => hold(session, cid),
    writeTar: tarWriter(session),
  })
  // What strangers make it fetch must not fill the disk.
  const stopCollecting = collectWhenNeeded(session)
  const stopSharing = await startSharing(session)
  return {
    url: running.url,
    async close() {
      await running.close()
      await Promise.all([stopCollecting(), stopSharing()])
      if (remotes === session.remotes) return
      await names.close()
      await remotes.close()
    },
  }
}

/** As `tar export` writes. What is odd in a stranger's tree is no warning for whoever runs the server. */
function tarWriter({ settings, log }: Session): TarWriter {
  const lens = { schema: 'maximal', user: { uid: 0, gid: 0 } } as const
  const debug = (message: string): void => log.debug(message)
  const options = { profile: settings.profile, lens, log: { warn: debug, debug } }
  return (dag, cid, name) => writeTar(dag, storedEntries({ ...options, dag }, cid), name, { nameTop: true })
}

/**
 * A lease for each request, since a shared one would never end on a busy server. A collection that is already running
 * is not waited for: it spares whatever is pinned or in a writable tree, and would take the rest anyway.
 */
function hold({ repo, log }: Session, cid: Cid): () => void {
  let lease: Lease | undefined
  try {
    lease = new Lease(repo)
    lease.tryAdd(cid, () => true, 'reading')
  } catch (error) {
    // A full disk need not stop a read.
    log.debug(`serving without a lease: ${messageOf(error)}`)
  }
  return () => lease?.end()
}
