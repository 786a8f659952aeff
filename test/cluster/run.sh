#!/usr/bin/env bash
# Runs the chart on a two-node cluster. Arguments go to mocha, such as --grep.
set -euo pipefail
cd "$(dirname "$0")/../.."

((EUID == 0)) || { echo 'The cluster runs real kubelets: run this as root.' >&2; exit 1; }
# For promtool.
scripts/apt-install.sh prometheus

# Each file builds on the installation, so there is no sense in going on after a failure.
exec node_modules/.bin/mocha --bail --timeout 300000 --slow 60000 --require test/cluster/support/hooks.js \
  'test/cluster/*.test.js' "$@"
