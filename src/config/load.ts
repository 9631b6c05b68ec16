import { type Overrides, PROFILES, type Settings } from './settings.js'

export function loadSettings(_repoDir: string, overrides: Overrides): Settings {
  return {
    schema: overrides.attribs,
    profile: PROFILES[overrides.profile ?? 'unixfs-v1-2025'],
    mounts: { ipfs: '/ipfs', ipns: '/ipns', mfs: '/mfs', allowOther: false },
    datastore: { storageMax: 10e9, gcWatermark: 90, gcPeriodMs: 3600_000, hashOnRead: true },
  }
}
