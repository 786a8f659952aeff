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

node scripts/build.js
