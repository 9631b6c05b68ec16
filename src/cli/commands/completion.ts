import { defineCommand } from '../command.js'

const SCRIPTS = {
  bash: `_cidfs() {
  local IFS=$'\\n'
  COMPREPLY=($(cidfs --complete "\${COMP_WORDS[@]:1:COMP_CWORD}" 2>/dev/null))
}
complete -o default -F _cidfs cidfs`,

  zsh: `#compdef cidfs
_cidfs() {
  local -a found
  found=(\${(f)"$(cidfs --complete "\${(@)words[2,CURRENT]}" 2>/dev/null)"})
  if (( $#found )); then compadd -a found; else compset -P '--*='; _files; fi
}
if [[ $funcstack[1] == _cidfs ]]; then _cidfs "$@"; else compdef _cidfs cidfs; fi`,
} as const

export const command = defineCommand({
  options: (parser) =>
    parser
      .positional('shell', { choices: ['bash', 'zsh'] as const, describe: 'Default: zsh if $SHELL is, else bash' })
      .example('eval "$($0 completion bash)"', 'in ~/.bashrc')
      .example('eval "$($0 completion zsh)"', 'in ~/.zshrc, after compinit'),

  async run(args, { out }) {
    const shell = args.shell ?? (process.env.SHELL?.endsWith('zsh') ? 'zsh' : 'bash')
    out.result(SCRIPTS[shell].split('\n'), { shell, script: `${SCRIPTS[shell]}\n` })
  },
})
