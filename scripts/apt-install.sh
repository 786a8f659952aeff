#!/usr/bin/env bash
# Installs those of the named Debian packages that are missing, and starts none of their services.
set -euo pipefail

installed=$(dpkg-query --show --showformat '${Package} ${db:Status-Status}\n' "$@" 2>/dev/null || true)
missing=()
for package; do
  grep -qxF "$package installed" <<<"$installed" || missing+=("$package")
done
((${#missing[@]})) || exit 0

((EUID == 0)) || { echo "Run as root: apt-get install ${missing[*]}" >&2; exit 1; }
echo "Installing Debian packages: ${missing[*]}" >&2

# Suites may set up side by side, and apt waits for only some of its own locks.
exec 9<"$0"
flock 9

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# Packages start services through these two commands, so apt gets a path on which they do nothing.
# That leaves the machine's policy-rc.d as it is, even if this script is killed.
ln -s /bin/true "$work/invoke-rc.d"
ln -s /bin/true "$work/deb-systemd-invoke"

apt() {
  DEBIAN_FRONTEND=noninteractive apt-get -o DPkg::Lock::Timeout=600 \
    -o "DPkg::Path=$work:/usr/sbin:/usr/bin:/sbin:/bin" "$@" >>"$work/log" 2>&1 9<&-
}

# One unreachable source fails the update, and the install may not need that source.
apt update || true
apt install --yes --no-install-recommends "${missing[@]}" || { cat "$work/log" >&2; exit 1; }
