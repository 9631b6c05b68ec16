import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs'
import { dirname } from 'node:path'
import { describe, expect, test } from 'vitest'
import { complete } from '../../src/cli/complete.js'
import { hasTools } from '../support/requirements.js'
import { MAIN, sandbox } from '../support/sandbox.js'

test.each([
  ['un', 'unmount'],
  ['ca', 'car'],
  ['cat', 'cat'],
  ['pin ', 'add rm ls remote'],
  ['pin remote a', 'add'],
  ['--repo add --json key ex', 'export'],
  ['mount dir --allow-', '--allow-other --allow-suid --allow-dev'],
  ['mount --d', '--daemon --driver'],
  ['mount --driver ', 'kernel fuse-native'],
  ['mount --attribs=m', '--attribs=minimal --attribs=maximal'],
  ['mount --attribs =', 'minimal common maximal'],
  ['mount --attribs = c', 'common'],
  ['completion ', 'bash zsh'],
  // With nothing from cidfs, the shell offers file names.
  ['add ', ''],
  ['--repo ', ''],
  ['car export /mfs -o ', ''],
  ['add -- --', ''],
  ['completion bash ', ''],
  ['nonsense ', ''],
  ['mount --constructor=', ''],
])('"cidfs %s" completes to "%s"', async (line, expected) => {
  expect((await complete(line.split(' '))).trim().split('\n').join(' ')).toBe(expected)
})

/** Types each line into a shell on a terminal, where `cidfs` itself only prints its arguments. */
const TYPIST = `
import os, pty, re, sys
shell, setup, *lines = sys.argv[1:]
pid, terminal = pty.fork()
if pid == 0: os.execvp(shell.split()[0], shell.split())
def until(pattern):
    seen = b''
    while not (found := re.search(pattern, seen)): seen += os.read(terminal, 4096)
    return found
os.write(terminal, setup.encode() + b'; PS1=ready$((1+1))\\n')
until(rb'ready2')
for line in lines:
    os.write(terminal, line.encode() + b'\\n')
    print(until(rb'(?s)ran:([^%\\r]*)\\r\\n.*ready2')[1].decode())
`
const PRINTER = `cidfs() { if [ "$1" = --complete ]; then command cidfs "$@"; else echo "ran"":$*"; fi; }`

describe.each([
  ['bash', 'bash --norc -i', ''],
  ['zsh', 'zsh -f -i', 'autoload compinit; compinit -u -D; '],
])('in %s', (shell, start, init) => {
  test.runIf(hasTools(shell, 'python3'))('Tab completes commands, flags, choices and file names', async () => {
    const box = sandbox()
    mkdirSync(box.path('bin'))
    symlinkSync(MAIN, box.path('bin', 'cidfs'))
    writeFileSync(box.path('my photo.jpg'), '')
    // The login shell is another, which must not matter.
    const env = {
      ...box.env,
      PATH: `${box.path('bin')}:${dirname(process.execPath)}:${box.env.PATH}`,
      SHELL: '/bin/fish',
      TERM: 'dumb',
    }
    const setup = `${init}eval "$(cidfs completion ${shell})"; ${PRINTER}`
    const lines = ['cidfs ca\tex\t--outp\tmy\t', 'cidfs add --attribs=ma\tmy\t']
    const { stdout, stderr } = await box.run('python3', ['-c', TYPIST, start, setup, ...lines], {
      env,
      timeout: 60_000,
    })
    expect(stdout, stderr).toBe('car export --output my photo.jpg\nadd --attribs=maximal my photo.jpg\n')
  })
})
