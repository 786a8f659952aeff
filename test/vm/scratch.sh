#!/usr/bin/env bash
# scratch.sh <file>: makes the guest's scratch disk. Every open over 9p is a round trip to the host, so the disk starts
# with copies of the programs that tests run most, which the guest lays over the originals.
set -euo pipefail

seed=$1.seed
trap 'rm -rf "$seed"' EXIT
mkdir -p "$seed"/{upper,work}

# with_links <path>: the file, and each symbolic link on the way to it.
with_links() {
  local path
  path=$(realpath "${1%/*}")/${1##*/}
  echo "$path"
  [[ ! -L $path ]] || with_links "$(cd "${path%/*}" && realpath --no-symlinks "$(readlink "$path")")"
}

mapfile -t programs < <(PATH=$PATH:/usr/sbin type -P node sh bash env mount umount losetup blkid lvm dmsetup \
  thin_check mkfs.{xfs,ext4,btrfs} e2fsck resize2fs)
{
  for path in "${programs[@]}" $(ldd "${programs[@]}" 2>/dev/null | grep -oP '\s\K/\S+' | sort -u); do
    with_links "$path"
  done
  find /bin /sbin /lib /lib64 /etc/ld.so.cache /etc/lvm/lvm.conf /usr/lib/locale/C.utf8 /usr/sbin/{lv,vg,pv}* \
    -maxdepth 0 2>/dev/null || true
} | sort -u | (cd / && xargs -d '\n' cp --archive --parents -t "$seed/upper")

truncate --size 40G "$1"
mkfs.ext4 -q -m 0 -N 500000 -O ^has_journal -E lazy_itable_init,nodiscard -d "$seed" "$1"
