import type { Argv } from 'yargs'
import { formatCid } from '../ipld/cid.js'
import type { RemotePin } from '../remote/pin-service.js'
import { valueOption } from './command.js'
import type { Output } from './output.js'

export const serviceOption = <A>(parser: Argv<A>): Argv<A & { service: string }> =>
  parser.option('service', { ...valueOption('Its name in Pinning.RemoteServices'), demandOption: true })

export function printPins(out: Output, found: readonly RemotePin[]): void {
  const pins = found.map(({ cid, status, name }) => ({ cid: formatCid(cid), status, name }))
  const lines = pins.map(({ cid, status, name }) => `${cid} ${status} ${name}`.trimEnd())
  out.result(lines, { pins })
}
