import { canMount, hasTools } from '../../support/requirements.js'

export const canMountKernel = () => process.platform === 'linux' && canMount() && hasTools('python3', 'fusermount3')
