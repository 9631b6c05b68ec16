import { defineConfig } from 'vitest/config'
import { TOOLS } from './scripts/system-packages.mjs'

/** Long suites run when they are named, or when CIDFS_TEST_LONG is set, as in .ci/run. */
const runsLongSuites = Boolean(process.env.CIDFS_TEST_LONG) || process.argv.some((word) => word.includes('.long'))

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    exclude: ['test/interop/**', ...(runsLongSuites ? [] : ['**/*.long.test.ts'])],
    env: { PATH: `${process.env.PATH}:/usr/sbin:/sbin:${TOOLS}` },
    testTimeout: 120_000,
    hookTimeout: 120_000,
    // Most of a test's time is spent waiting for another process.
    maxWorkers: 3,
  },
})
