import { Mode, type NodeType } from './attributes.js'

const TYPE_LETTERS: Readonly<Record<NodeType, string>> = {
  file: '-',
  directory: 'd',
  symlink: 'l',
  char: 'c',
  block: 'b',
  fifo: 'p',
  socket: 's',
}
const STICKY = 0o1000

/** As `ls -l` shows it. */
export function formatMode(type: NodeType, mode: number): string {
  const triple = (shift: number, special: number, letter: string): string => {
    const bits = mode >> shift
    const last = mode & special ? (bits & 1 ? letter : letter.toUpperCase()) : bits & 1 ? 'x' : '-'
    return `${bits & 4 ? 'r' : '-'}${bits & 2 ? 'w' : '-'}${last}`
  }
  return TYPE_LETTERS[type] + triple(6, Mode.setuid, 's') + triple(3, Mode.setgid, 's') + triple(0, STICKY, 't')
}
