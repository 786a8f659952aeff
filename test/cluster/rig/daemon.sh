#!/usr/bin/env bash
# daemon.sh <name> [command...]: ends the daemon of that name, and starts the command, if any, in its place.
# Runs inside the rig's namespaces.
set -euo pipefail

source "$(dirname "$0")/common.sh"
name=$1
shift
pid_file=$state/daemon-$name.pid

if [[ -e $pid_file ]]; then
  pid=$(<"$pid_file")
  kill -KILL "$pid" 2>/dev/null || true
  await "$name to end" gone "$pid"
  rm "$pid_file"
fi

if (($#)); then
  setsid "$@" </dev/null &>>"$state/logs/$name.log" &
  echo $! >"$pid_file"
fi
