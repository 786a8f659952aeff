#!/bin/busybox sh
# The guest's first process: makes a root of the host's files, and hands over to guest.sh.
# shellcheck shell=dash
set -e

/bin/busybox --install -s /bin
mkdir -p /proc /sys /host /scratch /guest
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev

# The probe for KVM only wants to know that the guest gets this far.
if [ -n "${probe:-}" ]; then
  echo 'The guest runs'
  poweroff -f
fi

modprobe -a virtio_pci virtio_blk virtio_console virtio_rng 9pnet_virtio 9p overlay crc32c_generic ext4 \
  loop dm_thin_pool dm_snapshot dm_zero

mount -t 9p -o ro,trans=virtio,version=9p2000.L,msize=512000,cache=loose host /host
mount -t ext4 -o noatime,discard,noinit_itable /dev/vda /scratch
# The overlay makes every path writable, and remembers failed look-ups, which 9p would send to the host each time.
mount -t overlay -o lowerdir=/host,upperdir=/scratch/upper,workdir=/scratch/work overlay /guest

mount -t tmpfs -o mode=755 tmpfs /guest/run
mkdir -p /guest/run/vm/job /guest/run/lock /guest/lib/modules
mount -t 9p -o trans=virtio,version=9p2000.L job /guest/run/vm/job

# The kernel loads the larger modules when they are first needed.
mount -t tmpfs tmpfs /guest/lib/modules
cp -a /lib/modules/. /guest/lib/modules

for directory in tmp var/tmp; do
  mkdir -p "/scratch/$directory"
  chmod 1777 "/scratch/$directory"
  mount --bind "/scratch/$directory" "/guest/$directory"
done

# The project or its cache may lie under a directory that was just covered.
while read -r directory; do
  case $directory in /tmp/* | /var/tmp/* | /run/*)
    mkdir -p "/guest$directory"
    mount --bind "/host$directory" "/guest$directory"
    ;;
  esac
done </guest/run/vm/job/directories

for directory in proc sys dev; do
  mount --move "/$directory" "/guest/$directory"
done
exec switch_root /guest /bin/bash /run/vm/job/guest.sh
