#!/usr/bin/env bash
# Runs a command in the rig's namespaces, with kubectl and helm on the path and pointed at the cluster.
set -euo pipefail

source "$(dirname "$0")/common.sh"
[[ -s $state/pid ]] || { echo "No cluster is running in $state" >&2; exit 125; }

export PATH=$cache/bin:$PATH CAIRN_TEST_CACHE=$cache KUBECONFIG=$state/pki/admin.kubeconfig KUBECACHEDIR=$state/kubectl
export HELM_CACHE_HOME=$state/helm HELM_CONFIG_HOME=$state/helm HELM_DATA_HOME=$state/helm
export AWS_EC2_METADATA_DISABLED=true
# There is no route to a proxy from inside.
unset {http,https,all}_proxy {HTTP,HTTPS,ALL}_PROXY
exec nsenter --target "$(<"$state/pid")" --pid --mount --net --uts --ipc --wdns="$PWD" -- "$@"
