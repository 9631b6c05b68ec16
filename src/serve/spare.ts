// The process of a mount in the background. This file imports little, so that it can be started before all else.
import { type ChildProcess, spawn } from 'node:child_process'
import { fileURLToPath } from 'node:url'

let spare: ChildProcess | undefined

function startChild(): ChildProcess {
  const script = fileURLToPath(new URL('child.js', import.meta.url))
  return spawn(process.execPath, [script], { stdio: ['ignore', 'ignore', 'inherit', 'ipc'] })
}

/** Lets the process of the next mount load while this one reads its flags. Unused, it ends with this one. */
export function startSpare(): void {
  spare = startChild().on('error', () => {})
  spare.unref()
  spare.channel?.unref()
}

/** The spare, or else a new process. It waits for its task. */
export function takeChild(): ChildProcess {
  const child = spare?.connected ? spare : startChild()
  spare = undefined
  child.ref()
  return child
}
