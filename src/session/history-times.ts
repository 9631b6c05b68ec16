// The times by which users name versions.
import { parseDuration } from '../config/units.js'

const DATE = /^(\d{4})-(\d\d)-(\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:[.,]\d+)?)?) ?(Z|[+-]\d\d(?::?\d\d)?)?)?$/i
const TIME_OF_DAY = /^([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?$/

export const formatTime = (time: number): string => new Date(time).toISOString()

/**
 * Milliseconds since 1970, from an age, an ISO 8601 date with or without a time, or a time within the last day. With
 * no zone it is local time. Undefined if the text is none of these.
 */
export function parseTime(written: string, now = Date.now()): number | undefined {
  const text = written.trim()
  const age = parseDuration(text.replace(/ +ago$/, ''))
  if (age !== undefined) return now - age

  const [, hours, minutes, seconds = 0] = TIME_OF_DAY.exec(text) ?? []
  if (hours !== undefined) {
    const date = new Date(now)
    date.setHours(Number(hours), Number(minutes), Number(seconds), 0)
    return date.getTime() <= now ? date.getTime() : date.setDate(date.getDate() - 1)
  }

  const [, year, month, day, time = '00:00', zone = ''] = DATE.exec(text) ?? []
  // Date.parse would take the 30th of February for a day in March.
  if (new Date(`${year}-${month}-${day}`).getUTCDate() !== Number(day)) return undefined
  const offset = zone.toUpperCase().replace(/^(.\d\d):?(\d\d)?$/, (_, whole, part = '00') => `${whole}:${part}`)
  const parsed = Date.parse(`${year}-${month}-${day}T${time.replace(',', '.')}${offset}`)
  return Number.isNaN(parsed) ? undefined : parsed
}
