#!/usr/bin/env bash
# Installs what a checkout lacks, saying so, and builds. The driver itself never installs anything.
set -euo pipefail
cd "$(dirname "$0")/.."

if ! cmp -s package-lock.json node_modules/.installed-lock; then
  echo "Installing npm packages" >&2
  npm ci --include=dev --ignore-scripts --no-audit --no-fund --loglevel=error >&2
  cp package-lock.json node_modules/.installed-lock
fi

# Without root or apt, the driver says what it misses.
if ((EUID == 0)) && command -v apt-get >/dev/null; then
  scripts/apt-install.sh e2fsprogs xfsprogs btrfs-progs libzstd1 "$@"
fi

# Building only after a change also lets suites run side by side.
inputs=$({
  node --version
  find src bin scripts/build.js ./*.proto buf.gen.yaml package-lock.json -type f ! -path 'src/generated/*' -print0 |
    sort -z | xargs -0 sha256sum
} | sha256sum)
if [[ $inputs != "$(cat dist/.inputs 2>/dev/null)" || ! -d src/generated ]]; then
  node scripts/build.js
  echo "$inputs" >dist/.inputs
fi
