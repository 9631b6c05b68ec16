import { afterAll, beforeAll, expect, test, vi } from 'vitest'
import { parseTime } from '../../src/session/history-times.js'

const NOW = Date.parse('2026-03-10T12:00:00Z')

beforeAll(() => void vi.stubEnv('TZ', 'Asia/Tokyo'))
afterAll(() => void vi.unstubAllEnvs())

test.each([
  ['10m', '2026-03-10T11:50:00.000Z'],
  ['1d2h ago', '2026-03-09T10:00:00.000Z'],
  ['2026-03-01T08:09:10.123Z', '2026-03-01T08:09:10.123Z'],
  ['2026-03-01T08:09:10,123456789+01:00', '2026-03-01T07:09:10.123Z'],
  ['2026-03-01 08:09:10 -0130', '2026-03-01T09:39:10.000Z'],
  ['2026-03-01t08:09z', '2026-03-01T08:09:00.000Z'],
  ['2026-03-01 09:30', '2026-03-01T00:30:00.000Z'],
  ['2026-03-01', '2026-02-28T15:00:00.000Z'],
  ['9:15', '2026-03-10T00:15:00.000Z'],
  ['22:00:01', '2026-03-09T13:00:01.000Z'],
])('%s is %s', (text, time) => expect(new Date(parseTime(text, NOW)).toISOString()).toBe(time))

test.each(['', '10', '-5m', 'yesterday', '2026-02-30', '2026-13-01', '2026-03-01T25:00', '24:00', 'v1.2', '1 2'])(
  '%j is no time',
  (text) => expect(parseTime(text, NOW)).toBeUndefined(),
)
