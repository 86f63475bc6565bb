# shellcheck shell=bash
# bash completion for adbproxy. The flags come from its --help.

_adbproxy() {
  local program=$1 word=$2 previous=$3
  case $previous in
    --hook | --keys | --port-map)
      compopt -o filenames
      mapfile -t COMPREPLY < <(compgen -f -- "$word")
      ;;
    -l | --listen | -u | --upstream | --allow | --admin | --max-connections | --device-ports | --origin)
      COMPREPLY=()
      ;;
    *)
      local flags
      flags=$("$program" --help | sed -nE 's/^  .{4}(--[a-z-]+).*/\1/p')
      mapfile -t COMPREPLY < <(compgen -W "$flags" -- "$word")
      ;;
  esac
}

complete -F _adbproxy adbproxy
