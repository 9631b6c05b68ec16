// `npm stop`: commits and unmounts ./mnt, if it is mounted.
import { existsSync } from 'node:fs'
import { fileURLToPath } from 'node:url'

const directory = fileURLToPath(new URL('../mnt', import.meta.url))
const built = new URL('../dist/operations/unmount.js', import.meta.url)
try {
  if (!existsSync(built)) throw Object.assign(new Error(), { code: 'EINVAL' })
  await (await import(built)).unmount({ directory })
  console.log('Unmounted ./mnt.')
} catch (error) {
  console.error(error.code === 'EINVAL' ? './mnt is not mounted.' : `cidfs: ${error.message}`)
  process.exitCode = error.code === 'EINVAL' ? 0 : 1
}
