#!/usr/bin/env bash
# Pools that one binary writes are verified and repaired by the other, both ways round.
# usage: .ci/arm tests/arm.sh X86_BINARY ARM_BINARY
set -euo pipefail
x86=("$(realpath "$1")")
# shellcheck disable=SC2034 # It is used by its name.
arm=(qemu-aarch64 "$(realpath "$2")")
work=$(mktemp -d)
trap 'fusermount3 -uzq "$work/mnt" || true; rm -rf --one-file-system "$work"' EXIT
cd "$work"
mkdir mnt plain
for bytes in 1 5000 300000 9000000; do head -c $bytes /dev/urandom >plain/$bytes; done

try() {
  local -n writer=$1 reader=$2
  local code=$3 disks=$4 daemon
  mkdir pool
  mapfile -t paths < <(seq -f pool/d%g "$disks")
  "${writer[@]}" create pool/tank.toml --code "$code" --index pool/index "${paths[@]}" >/dev/null 2>&1
  # In the foreground, since an emulated program cannot start itself again.
  timeout 300 "${writer[@]}" mount --foreground pool/tank.toml mnt 2>pool/log &
  daemon=$!
  until mountpoint -q mnt; do kill -0 $daemon; sleep 0.1; done
  cp plain/* mnt
  fusermount3 -u mnt
  wait $daemon

  "${reader[@]}" scrub pool/tank.toml --dry-run >/dev/null
  rm -r pool/d1 pool/index
  # A rebuilt shard must match the hash that the writer recorded.
  "${reader[@]}" disk replace pool/tank.toml pool/d1 pool/d1 >/dev/null 2>&1
  rm -r pool/d2
  "${reader[@]}" export pool/tank.toml pool/out >/dev/null
  diff -r plain pool/out
  rm -r pool
  echo "ok: $code, written on $1 and read on $2"
}

for code in rs:n=6,k=4 clay:n=6,k=4 gsrc:n=8,k=6,m=2,a=1 det:n=6,k=4,m=3 msr:n=5,k=3 \
  gsd:design=fano,delta=2,h=3 tamo-barg:racks=4,disks=3,r=2,data-racks=2; do
  disks=$("${x86[@]}" plan --code "$code" --json | grep -oP '"disks": \K\d+')
  try x86 arm "$code" "$disks"
  try arm x86 "$code" "$disks"
done
