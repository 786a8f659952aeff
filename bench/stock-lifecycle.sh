#!/usr/bin/env bash
# The steps of a volume's life with the stock commands, <count> times. Prints the mean in microseconds.
set -euo pipefail
directory=$1 type=$2 count=$3
declare -A options=([ext4]='-m 0 -E nodiscard' [xfs]=-K)
mkdir -p "$directory/staged"
started=${EPOCHREALTIME/./}
for ((round = 0; round < count; round++)); do
  fallocate --length 1G "$directory/image"
  "mkfs.$type" -q ${options[$type]} "$directory/image"
  device=$(losetup --find --show --direct-io=on "$directory/image")
  mount "$device" "$directory/staged"
  mkdir "$directory/pod"
  mount --bind "$directory/staged" "$directory/pod"
  umount "$directory/pod"
  rmdir "$directory/pod"
  umount "$directory/staged"
  losetup --detach "$device"
  rm "$directory/image"
done
echo $(((${EPOCHREALTIME/./} - started) / count))
