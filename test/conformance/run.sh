#!/usr/bin/env bash
# Runs Kubernetes' external storage suite against the chart. Arguments go to ginkgo, such as --focus.
set -euo pipefail
cd "$(dirname "$0")/../.."

((EUID == 0)) || { echo 'The cluster runs real kubelets: run this as root.' >&2; exit 1; }
scripts/go-tool.sh test/tools/kubernetes e2e.test ginkgo

exec node test/conformance/main.js "$@"
