#!/usr/bin/env bash
# Tests the rig itself, with no driver, and prints how long each step takes: test/vm/run.sh test/vm/self-test.sh
set -euo pipefail

step() {
  local TIMEFORMAT="%2R s  $*"
  time "$@" >/dev/null
}

work=$(mktemp -d /var/tmp/cairn-self-test.XXXXXX)
group=cairn-self-test-$$
truncate --size 4G "$work/disk"
device=$(losetup --find --show --direct-io=on "$work/disk")
finish() {
  umount --quiet "$work/mount" || true
  vgremove --force "$group" >/dev/null || true
  losetup --detach "$device"
  rm -rf --one-file-system "$work"
}
trap finish EXIT

for _ in 1 2 3; do step node --eval 0; done
step vgcreate "$group" "$device"
step lvs --reportformat json "$group"
step lvcreate --size 400M --name thick "$group"
step lvcreate --snapshot --size 100M --name thick-copy "$group/thick"
step lvremove --yes "$group/thick-copy"
step lvcreate --size 2G --thin "$group/pool"

mkdir "$work/mount"
for filesystem in xfs btrfs ext4; do
  step lvcreate --virtualsize 400M --thin --name "$filesystem" "$group/pool"
  step "mkfs.$filesystem" -q "/dev/$group/$filesystem"
  step mount "/dev/$group/$filesystem" "$work/mount"
  [[ $filesystem == ext4 ]] || step umount "$work/mount"
done
step lvcreate --snapshot --name thin-copy "$group/ext4"
step lvextend --size 800M "$group/ext4"
step resize2fs "/dev/$group/ext4"

pool=${group//-/--}-pool
step dmsetup message "$pool-tpool" 0 reserve_metadata_snap
step thin_dump --metadata-snap "/dev/mapper/${pool}_tmeta"
step dmsetup message "$pool-tpool" 0 release_metadata_snap
