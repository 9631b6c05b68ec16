import type { ChildProcess } from 'node:child_process'
import { once } from 'node:events'
import { resolve } from 'node:path'
import { CidfsError, type Errno, type Log } from '../errors.js'
import { prepareRepo } from '../repo/layout.js'
import { defaultRepoDirectory } from '../repo/paths.js'
import type { ServerStatus } from '../session/status.js'
import { checkMountOptions, type MountOptions } from './mount-options.js'
import { refuseOwnFiles } from './own-files.js'
import { takeChild } from './spare.js'

export interface ChildTask {
  readonly options: MountOptions
  readonly logPath: string
  readonly verbose: boolean
}

export type ChildMessage = { warning: string } | { ready: ServerStatus } | { error: { code: Errno; message: string } }

export { startSpare } from './spare.js'

/** Serves a mount from a process of its own, which logs to the repo. Returns once the mount answers. */
export async function mountInBackground(options: MountOptions, log: Log, verbose = false): Promise<ServerStatus> {
  const { child, status } = await startMount(options, log, verbose)
  child.disconnect()
  child.unref()
  return status
}

/** A mount that `status` and `unmount` do not see, and that ends when this process does, even by SIGKILL. */
export async function mountForCaller(
  options: MountOptions,
  log: Log,
  verbose = false,
): Promise<{ stop(): Promise<void> }> {
  const { child } = await startMount({ ...options, isPrivate: true }, log, verbose)
  const exited = once(child, 'exit')
  return {
    async stop() {
      if (child.connected) child.disconnect()
      await exited
    },
  }
}

async function startMount(
  options: MountOptions,
  log: Log,
  verbose: boolean,
): Promise<{ child: ChildProcess; status: ServerStatus }> {
  checkMountOptions(options)
  if (options.directory !== undefined) await refuseOwnFiles([options.directory], options)
  const paths = await prepareRepo(options.repo ?? defaultRepoDirectory())
  const child = takeChild()
  // Over the channel and not in the arguments, which other users can see: an address may hold a password.
  const directory = options.directory === undefined ? undefined : resolve(options.directory)
  child.send({ options: { ...options, repo: paths.dir, directory }, logPath: paths.log, verbose } satisfies ChildTask)

  return new Promise((succeed, fail) => {
    child.on('error', fail)
    child.on('close', () => fail(new CidfsError('EIO', `the mount ended before it was ready; see ${paths.log}`)))
    child.on('message', (message: ChildMessage) => {
      if ('warning' in message) return log.warn(message.warning)
      if ('error' in message) return fail(new CidfsError(message.error.code, message.error.message))
      succeed({ child, status: message.ready })
    })
  })
}
