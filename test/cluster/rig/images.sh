#!/usr/bin/env bash
# Makes container images with no registry, as archives in .cache/images.
#
#   images.sh stock <name>...                     pause, busybox, agnhost or a sidecar
#   images.sh base                                the stand-in for node:24-trixie-slim, localhost/cairn-base
#   images.sh build <image> <archive> <option>... `buildah build`, able to use that base
set -euo pipefail

# Buildah leaves its storage mounted, so it gets a mount namespace that ends with this script.
[[ ${CAIRN_IMAGES_UNSHARED:-} ]] || CAIRN_IMAGES_UNSHARED=1 exec unshare --mount "$0" "$@"

script=$(realpath "$0")
source "$(dirname "$script")/../../../scripts/cache.sh"
tools=$project/test/tools/kubernetes
node_version=24.23.0

"$project/scripts/apt-install.sh" buildah busybox-static mmdebstrap
mkdir -p "$cache/images"
work=$(mktemp -d /var/tmp/cairn-image.XXXXXX)
trap 'rm -rf --one-file-system "$work"' EXIT

buildah() {
  BUILDAH_ISOLATION=chroot command buildah --root "$cache/buildah" --runroot "$work/run" --storage-driver overlay "$@"
}

# commit <image> <directory> <buildah config option>...
commit() {
  local container
  container=$(buildah from scratch)
  buildah add --quiet "$container" "$2" /
  buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "${@:3}" "$container"
  buildah commit --quiet --rm "$container" "$1" >/dev/null
}

save() {
  rm -f "$2"
  buildah push --quiet "$1" "docker-archive:$2:$1"
}

add_busybox() {
  mkdir -p "$1"/{bin,etc} && mkdir -m 1777 "$1/tmp"
  cp /bin/busybox "$1/bin/"
  for applet in $(/bin/busybox --list); do [[ -e $1/bin/$applet ]] || ln -s busybox "$1/bin/$applet"; done
  echo 'root:x:0:0::/:/bin/sh' >"$1/etc/passwd"
  echo 'root:x:0:' >"$1/etc/group"
}

version_of() {
  awk -v module="github.com/kubernetes-csi/external-$1/" '$2 ~ /^v/ && $1 ~ module "v[0-9]+$" { print $2 }' \
    "$tools/go.mod"
}

stock() {
  local name=$1 root=$work/$1 image config
  mkdir "$root"
  case $name in
  busybox)
    add_busybox "$root"
    image=docker.io/library/busybox:latest config=(--cmd sh)
    ;;
  pause)
    # Process 1 ignores signals that it has no handler for, which would make every pod slow to stop.
    add_busybox "$root"
    printf '#!/bin/sh\ntrap exit INT TERM\nwhile :; do sleep 2147483647 & wait; done\n' >"$root/pause"
    chmod +x "$root/pause"
    image=registry.k8s.io/pause:latest config=(--entrypoint '["/pause"]')
    ;;
  agnhost)
    add_busybox "$root"
    cp "$cache/bin/agnhost" "$root/"
    ln -s /agnhost "$root/bin/"
    image=localhost/agnhost:latest config=(--entrypoint '["/agnhost"]' --cmd pause)
    ;;
  csi-*)
    cp "$cache/bin/$name" "$root/"
    image=registry.k8s.io/sig-storage/$name:$(version_of "${name#csi-}") config=(--entrypoint "[\"/$name\"]")
    ;;
  esac
  commit "$image" "$root" "${config[@]}"
  save "$image" "$cache/images/$name.tar"
  buildah rmi "$image" >/dev/null
}

base() {
  echo 'Building the base image' >&2
  local root=$work/base mirror architecture
  mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
  mmdebstrap --quiet --variant=minbase --skip=check/empty --aptopt="$(apt_settings)" \
    --dpkgopt='path-exclude=/usr/share/'{doc,man,info,locale}'/*' \
    trixie "$root" ${mirror:+"$mirror"}
  rm "$root/etc/apt/apt.conf.d/99mmdebstrap"

  # Node's own build is published on npm too, but without npm itself.
  architecture=$(node --print process.arch)
  (cd "$work" && npm pack --silent "node-linux-$architecture@$node_version" >/dev/null)
  tar -xf "$work"/node-linux-*.tgz -C "$root/usr/local" --strip-components=1 --no-same-owner package/bin/node
  mkdir -p "$root/usr/local/lib/node_modules"
  cp -a "$(dirname "$(realpath "$(command -v npm)")")/.." "$root/usr/local/lib/node_modules/npm"
  for name in npm npx; do ln -s "../lib/node_modules/npm/bin/$name-cli.js" "$root/usr/local/bin/$name"; done
  chroot "$root" useradd --uid 1000 --create-home node

  commit localhost/cairn-base:latest "$root" --cmd node
  touch "$cache/buildah/base"
}

apt_settings() {
  apt-config dump | grep -E '^Acquire::(https?::|Check-|Retries)' >"$work/apt.conf" || true
  echo "$work/apt.conf"
}

# Lends this machine's registry settings and certificates to RUN steps as mounts, so that none ends up in the image.
build() {
  local image=$1 archive=$2 certificates=${SSL_CERT_FILE:-/etc/ssl/certs/ca-certificates.crt}
  printf '%s\n' "registry=$(npm config get registry)" cafile=/run/ca.crt audit=false fund=false \
    update-notifier=false >"$work/npmrc"
  echo 'Acquire::https::CaInfo "/run/ca.crt";' >>"$(apt_settings)"
  buildah build --layers --pull-never --network host --tag "$image" \
    --volume "$certificates:/run/ca.crt:ro" \
    --volume "$work/npmrc:/usr/local/etc/npmrc:ro" \
    --volume "$work/apt.conf:/etc/apt/apt.conf.d/99machine:ro" "${@:3}"
  save "$image" "$archive"
}

case ${1:-} in
stock)
  for name in "${@:2}"; do
    [[ $name == @(pause|busybox) ]] || "$project/scripts/go-tool.sh" "$tools" "$name"
    cached "images/$name.tar" "$(fingerprint "$script" "$cache/stamps/bin-$name")" stock "$name"
  done
  ;;
base | build)
  cached buildah/base "$(fingerprint "$script")" base
  [[ $1 == base ]] || build "${@:2}"
  ;;
*)
  echo "usage: $0 stock <name>... | base | build <image> <archive> <option>..." >&2
  exit 2
  ;;
esac
