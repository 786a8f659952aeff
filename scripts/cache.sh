# Sourced by the scripts that build into the cache. Sets $project and $cache.

project=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")
cache=$(realpath -m "${CAIRN_TEST_CACHE:-$project/.cache}")

# fingerprint <file>...: a hash of contents alone, so that clones agree on it. Missing files count as empty.
fingerprint() {
  { cat "$@" 2>/dev/null || true; } | sha256sum | cut -d' ' -f1
}

# cached <path in the cache> <pins> <command>...: runs the command unless it already made that path from those pins.
cached() {
  local output=$cache/$1 stamp=$cache/stamps/${1//\//-} pins=$2
  shift 2
  current() { [[ -e $output && -e $stamp && $(<"$stamp") == "$pins" ]]; }
  if current; then return; fi
  mkdir -p "$cache/stamps"
  (
    # Clones may share the cache.
    flock 9
    if current; then exit; fi
    rm -f "$stamp"
    "$@" 9>&-
    echo "$pins" >"$stamp"
  ) 9>"$stamp.lock"
}
