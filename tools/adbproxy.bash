# shellcheck shell=bash
# bash completion for adbproxy. The flags come from its --help.

_adbproxy() {
  local program=$1 word=$2 previous=$3 command=() words at
  for ((at = 2; at < COMP_CWORD; at++)); do
    [[ ${COMP_WORDS[at]} == -- ]] || continue
    compopt -o filenames 2>/dev/null
    mapfile -t COMPREPLY < <(compgen "-$( ((COMP_CWORD == at + 1)) && echo c || echo f)" -- "$word")
    return
  done
  [[ ${COMP_WORDS[1]} =~ ^(run|attach|devices)$ ]] && command=("${COMP_WORDS[1]}")
  words=$("$program" "${command[@]}" --help | sed -nE 's/^  .{4}(--[a-z-]+( [^ ]+)?).*/\1/p')

  case $previous in
    --hook | --keys | --port-map | --identity | --leases | --reset | --check | --labels | \
      --recover | --console-token)
      compopt -o filenames 2>/dev/null
      mapfile -t COMPREPLY < <(compgen -f -- "$word")
      return
      ;;
    --want)
      compopt -o nospace 2>/dev/null
      words='serial= lab= model= sdk= abi= label='
      ;;
    -l | -u | -n) words= ;;
    *)
      if [[ $previous == --* && $'\n'$words == *$'\n'"$previous "* ]]; then
        words=  # it takes a value
      else
        words=$(cut -d' ' -f1 <<<"$words")
        ((COMP_CWORD > 1)) || words+=' run attach devices help'
      fi
      ;;
  esac
  mapfile -t COMPREPLY < <(compgen -W "$words" -- "$word")
}

complete -F _adbproxy adbproxy
