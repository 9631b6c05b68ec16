import { mockServer } from './mocks.js'

/** A pinning service with pages of two. */
export async function mockPinService() {
  const pins = []
  let made = 0
  const server = await mockServer(({ method, url, headers, body }, reply) => {
    const send = (status, value?) => reply.writeHead(status).end(JSON.stringify(value))
    if (headers.authorization !== 'Bearer t0ken') return send(401, { error: { reason: 'UNAUTHORIZED' } })
    if (method === 'GET') {
      const { before, name, cid } = Object.fromEntries(url.searchParams)
      const matches = pins.filter(
        ({ pin, created }) =>
          !(created >= before) && [undefined, pin.name].includes(name) && [undefined, pin.cid].includes(cid),
      )
      return send(200, { count: matches.length, results: matches.slice(0, 2) })
    }
    const id = url.pathname.split('/')[2]
    const at = pins.findIndex(({ requestid }) => requestid === id)
    if (id !== undefined && at < 0) return send(404, { error: { reason: 'NOT_FOUND' } })
    if (at >= 0) pins.splice(at, 1)
    if (method === 'DELETE') return send(202)
    const created = new Date(++made * 1000).toISOString()
    pins.unshift({ requestid: `r${made}`, status: 'queued', created, pin: JSON.parse(body), delegates: [] })
    send(202, pins[0])
  })
  const config = (Policies = {}, Key = 't0ken') => ({
    Pinning: { RemoteServices: { mock: { API: { Endpoint: server.url, Key }, Policies } } },
  })
  return { server, pins, config }
}
