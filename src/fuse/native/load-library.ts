import { CidfsError, messageOf } from '../../errors.js'
import { chooseLibrary, type Library, NEEDS } from './library.js'

export async function loadLibrary(): Promise<Library> {
  const name = chooseLibrary(process.platform, process.arch, process.env.CIDFS_FUSE_LIBRARY)
  try {
    return (await (name === 'fuse-native' ? import('./fuse-native.js') : import('./fuse-napi.js'))).load()
  } catch (cause) {
    const isMissing = (cause as { code?: unknown }).code === 'MODULE_NOT_FOUND'
    const fault = isMissing ? 'is not installed' : `does not load (${messageOf(cause).split('\n')[0]})`
    const otherwise = process.platform === 'linux' ? ', or use --driver kernel' : ''
    const cure = `install ${NEEDS[name]}, then install cidfs again${otherwise}`
    throw new CidfsError('ENOENT', `the optional package ${name} ${fault}; ${cure}`, { cause })
  }
}
