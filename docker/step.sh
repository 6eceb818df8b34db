# For the scripts here to source: a scratch folder, `fail MESSAGE`, and `step TITLE COMMAND...`, which
# shows the end of the command's output only if it fails.
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

fail() {
  echo "Error: $1" >&2
  exit 1
}

step() {
  echo "$1" >&2
  "${@:2}" >"$scratch/log" 2>&1 || {
    tail -n 15 "$scratch/log" >&2
    fail "that step failed; the lines above say why"
  }
}
