#!/usr/bin/env bash
# Keeps a cluster up until its standard input closes, and then removes every trace of it.
# A closed pipe is the one signal that a parent gives even when it is killed.
set -euo pipefail

source "$(dirname "$0")/common.sh"
source "$rig/cgroups.sh"

namespaces=
take_down() {
  set +e
  # The parent may be gone, and a write to it must not end the clean-up.
  trap '' PIPE INT TERM HUP
  if [[ -s $state/pid ]]; then
    for node in "${nodes[@]}"; do "$rig/enter.sh" "$rig/node.sh" stop "$node"; done
    kill "$(<"$state/pid")"
  elif [[ $namespaces ]]; then
    kill -KILL "$namespaces"
  fi
  wait
  remove_cgroups
  # A pod that mounts the host's /dev leaves this mount point there.
  [[ $had_termination_log || -s /dev/termination-log ]] || rm -f /dev/termination-log
  [[ -z ${CAIRN_CLUSTER_LOGS:-} ]] || cp -rT "$state/logs" "$CAIRN_CLUSTER_LOGS"
  rm -rf --one-file-system "$state"
}
had_termination_log=$(ls /dev/termination-log 2>/dev/null || true)
trap take_down EXIT

plan_cgroups >"$state/cgroups"
while read -r directory; do make_cgroup "$directory"; done <"$state/cgroups"
mkdir -p "$state"/{logs,shared}
setpriv --pdeathsig KILL unshare --pid --fork --kill-child --mount --net --uts --ipc "$rig/init.sh" </dev/null &
namespaces=$!

# A status above 128 is the time-out, which is the moment to see whether the cluster has ended by itself.
while kill -0 "$namespaces" 2>/dev/null; do
  read -r -t 1 || (($? > 128)) || exit 0
done
rm -f "$state/pid"
namespaces=
exit 1
