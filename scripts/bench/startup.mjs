// How long short commands take, against a Node that does nothing.
import { join } from 'node:path'
import { atMost, number, table, targets } from './report.mjs'
import { check, cidfs, run as runProgram, seconds, sh } from './shell.mjs'

export const ROUNDS = 21
const WORKS = ['node -e 0', 'cidfs stat', 'cidfs mount --daemon', 'cidfs stat, while mounted', 'cidfs unmount']

async function round(command, folder, record) {
  const time = async (work, action) => record(work, await seconds(action))
  const [repo, mount] = [join(folder, 'repo'), join(folder, 'mnt')]
  const stat = async () => check((await command(repo, 'stat', '/mfs/f')).includes('size     5'), 'the size of /mfs/f')
  await time('node -e 0', () => runProgram(process.execPath, ['-e', '0']))
  await time('cidfs stat', stat)
  await time('cidfs mount --daemon', () => command(repo, 'mount', mount, '--daemon'))
  try {
    await time('cidfs stat, while mounted', stat)
  } finally {
    await time('cidfs unmount', () => command(repo, 'unmount', mount))
  }
}

export async function run({ scratch, rounds, baseline, record }) {
  const systems = Object.entries({ cidfs, ...(baseline && { baseline: baseline.cidfs }) })
  await sh('echo text >"$1/f"', scratch)
  for (const [name, command] of systems)
    await command(join(scratch, name, 'repo'), 'add', join(scratch, 'f'), '--to', '/mfs/f')
  for (let left = rounds; left > 0; left--) {
    for (const [name, command] of systems)
      await round(command, join(scratch, name), (work, value) => record(work, name, value))
  }
}

export function report(of) {
  const row = (work) => [work, number(1000 * of(work, 'cidfs')), number(1000 * of(work, 'baseline'))]
  return [
    ...table(['Milliseconds', 'cidfs', 'baseline'], WORKS.map(row)),
    ...targets('Against `node -e 0`', [
      atMost('`cidfs stat`', of('cidfs stat', 'cidfs') / of('node -e 0', 'cidfs'), 5),
    ]),
  ]
}
