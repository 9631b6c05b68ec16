import { once } from 'node:events'
import { createInterface } from 'node:readline'
import { expect, onTestFinished, test } from 'vitest'
import { createPostgres, hasPostgres } from '../../scripts/postgres.mjs'
import { available, canMount, isRoot } from '../support/requirements.js'
import { sandbox } from '../support/sandbox.js'

test.runIf(canMount() && isRoot() && available('PostgreSQL', hasPostgres))(
  'PostgreSQL has every acknowledged transaction after kill -9 of the mount',
  { timeout: 280_000 },
  async () => {
    const box = sandbox()
    let mount = await box.mount('--allow-other')
    const postgres = await createPostgres(`${mount.mfs}/data`, box.path('sockets'))
    onTestFinished(() => postgres.stop('SIGQUIT'))
    await postgres.start()
    await postgres.sql('create table t(client int, n int, filler text, primary key (client, n))')

    for (const round of [1, 2]) {
      const acknowledged = [0, 0, 0, 0]
      const clients = acknowledged.map(async (_, at) => {
        const session = postgres.session()
        const closed = once(session, 'close')
        const insert = (n) =>
          session.stdin.write(`insert into t values (${4 * round + at}, ${n}, repeat('x', 999)) returning n;\n`)
        session.stdin.on('error', () => {})
        insert(1)
        for await (const line of createInterface(session.stdout)) {
          acknowledged[at] = Number(line)
          insert(acknowledged[at] + 1)
        }
        await closed
      })
      await expect.poll(() => Math.min(...acknowledged), { timeout: 100_000 }).toBeGreaterThan(100)
      if (round === 2) await postgres.sql('checkpoint')
      await mount.kill()
      await postgres.stop('SIGQUIT')
      await Promise.all(clients)

      mount = await box.mount('--allow-other')
      await postgres.start()
      for (const [at, count] of acknowledged.entries()) {
        expect(await postgres.sql(`select count(*) from t where client = ${4 * round + at} and n <= ${count}`)).toBe(
          String(count),
        )
      }
    }
    await postgres.stop()
    expect(await box.cidfs('fsck')).toMatch(/clean$/)
  },
)
