#!/usr/bin/env bash
# Process 1 of the rig's namespaces: makes the network and the nodes' disks, and runs the control plane.
set -euo pipefail

source "$(dirname "$0")/common.sh"
trap 'exit 0' TERM

# The machine's /proc is still mounted, and it alone knows the id by which outsiders can enter.
read -r pid _ </proc/self/stat
mount -t proc proc /proc

ip link set lo up
ip link add bridge0 type bridge
# A bridge with no address of its own changes it as nodes come and go.
ip link set bridge0 address 02:00:00:00:00:01 up
ip address add "$api_address/32" dev bridge0
ip address add "$gateway/24" dev bridge0
# This setting belongs to the network namespace, not to the machine.
echo 1 >/proc/sys/net/ipv4/ip_forward

for node in "${nodes[@]}"; do
  ip route add "$(pod_range_of "$node")" via "$(address_of "$node")"
  mkdir "$state/$node"
  truncate --size "${CAIRN_NODE_DISK:-40G}" "$state/$node.img"
  mkfs.ext4 -q -m 0 -O ^has_journal -E lazy_itable_init,nodiscard "$state/$node.img"
  # The disk never outlives the machine, so nothing is gained by waiting for flushes.
  mount -o loop,noatime,nobarrier,noinit_itable,discard "$state/$node.img" "$state/$node"
done

"$rig/credentials.sh"
echo "$pid" >"$state/pid"
source "$rig/control-plane.sh"

echo ready
# Waiting also reaps the orphans that process 1 inherits.
sleep infinity &
wait $!
