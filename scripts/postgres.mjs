// A PostgreSQL server on a Unix socket alone, run by root as the user nobody, for the benchmark and the tests.
import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { chownSync, existsSync, mkdirSync, readdirSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { promisify } from 'node:util'

const VERSIONS = '/usr/lib/postgresql'
const NOBODY = { uid: 65534, gid: 65534, cwd: '/', env: { LC_ALL: 'C' } }

const directories = existsSync(VERSIONS) ? readdirSync(VERSIONS).map((name) => join(VERSIONS, name, 'bin')) : []
const BIN = directories.findLast((directory) => existsSync(join(directory, 'postgres')))

export const hasPostgres = BIN !== undefined

/** `data` and `sockets` are directories to be made, on a way that every user can take. */
export async function createPostgres(data, sockets) {
  for (const directory of [data, sockets]) {
    mkdirSync(directory, { mode: 0o700 })
    chownSync(directory, NOBODY.uid, NOBODY.gid)
  }
  const run = (program, ...args) => promisify(execFile)(join(BIN, program), args, { ...NOBODY, timeout: 600_000 })
  const client = async (program, ...args) =>
    (await run(program, '-h', sockets, '-U', 'cidfs', ...args, 'postgres')).stdout.trim()
  await run('initdb', '-D', data, '-U', 'cidfs', '--data-checksums', '--no-sync')
  let server
  let exited
  return {
    sql: (text) => client('psql', '-Atqc', text),
    pgbench: (...args) => client('pgbench', ...args),
    /** A session that reads statements from its input. */
    session: () =>
      spawn(join(BIN, 'psql'), ['-h', sockets, '-U', 'cidfs', '-Atq', '-v', 'ON_ERROR_STOP=1', 'postgres'], NOBODY),

    async start() {
      rmSync(join(data, 'postmaster.pid'), { force: true })
      const args = ['-D', data, '-k', sockets, '-c', 'listen_addresses=']
      server = spawn(join(BIN, 'postgres'), args, { ...NOBODY, stdio: 'ignore' })
      exited = once(server, 'exit')
      while (!(await this.sql('select 1').catch(() => false))) {
        if (server.exitCode !== null) throw new Error('PostgreSQL did not start')
        await sleep(100)
      }
    },

    /** SIGINT is a clean stop, and SIGQUIT a crash. */
    async stop(signal = 'SIGINT') {
      server?.kill(signal)
      await exited
    },
  }
}
