import { kuboBinary } from './kubo-node.mjs'

/** Builds Kubo once, outside any test's timeout. */
export function setup() {
  kuboBinary()
}
