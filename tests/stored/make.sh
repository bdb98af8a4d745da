#!/usr/bin/env bash
# Makes one small pool for each code: tests/stored/make.sh BINARY tests/stored/NAME [CODE]...
# Run it once, as root, when a format or a feature is released. Those pools are never made again.
# BYTES must be enough for a stripe in the code itself, which is 4096 for each data cell.
# The NAMEs `reflinks`, `snapshots`, `compression` and `encryption` give pools that use those, the last with all four.
# The NAME `holds` gives one like `snapshots`, whose snapshot `first` is held.
# The NAME `s3` needs rclone, keys in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and at ENDPOINT an empty bucket `stored`.
#
# Each archive holds the disks d0, d1... of a pool whose daemon was killed, and beside them the
# plain directory `expected` with the same files. Every kind of record is there.
set -euo pipefail
shopt -s nullglob
regenfs=$(realpath "$1")
mkdir "$2"
destination=$(realpath "$2")
umask 022
feature=$(basename "$2")
codes=("${@:3}") bytes=${BYTES:-420000}
((${#codes[@]})) || codes=('rs:n=6,k=4' 'clay:n=6,k=4' 'gsrc:n=8,k=6,m=2,a=1' 'det:n=6,k=4,m=3' 'msr:n=5,k=3'
  'gsd:design=fano,delta=2,h=3' 'tamo-barg:racks=4,disks=3,r=2,data-racks=2')

# Bytes that repeat at a prime distance: they compress, and no two cells are alike.
pattern() {
  head -c 509 /dev/urandom >bytes
  while (($(stat -c %s bytes) < $1)); do cat bytes bytes >twice && mv twice bytes; done
  head -c "$1" bytes
}

# Runs a script in both the pool and the plain directory.
both() {
  for tree in mnt expected; do (cd "$tree" && bash -euc "$1"); done
}

fill_checkpoint() {
  pattern $((bytes + 30000)) >large && pattern 30000 >small
  both 'cp ../large large && sync large'
  # shellcheck disable=SC2016
  both 'mkdir -p folder/inner && mkdir -m 777 open
    for n in 1 2 3 4 5 6; do tail -c +$n ../small >folder/small$n; done'
  "$regenfs" sync ./pool.toml
  # shellcheck disable=SC2016
  both 'for n in $(seq 0 79); do dd if=../small of=sparse bs=100 count=1 skip=$n seek=$((n * 90)) conv=notrunc status=none; done
    truncate -s 1M sparse && echo doomed >doomed && echo odd >"$(printf "odd \377\n name")" && touch empty
    ln large folder/twin && ln -s ../large folder/link && mkfifo fifo && chown 1234:5678 empty
    setfattr -n user.colour -v blue large && setfacl -m u:1234:r folder/small1'
  remount
  both 'rm doomed && head -c 140000 ../large >short && sync short'
  remount
}

snapshot() {
  "$regenfs" snapshot create ./pool.toml "$1"
  mkdir -p snapshots && cp -a expected "snapshots/$1"
}

# Leaves a stripe that was compacted while shared, a version that was handed on, and a deleted
# snapshot that is not swept.
share() {
  [[ $feature == reflinks ]] || snapshot first
  both 'cp large copy && cp sparse folder/sparse && cp folder/small4 folder/inner && chmod 600 short
    fallocate -p -o 100000 -l 200000 copy && fallocate -p -o 150000 -l 200000 large'
  [[ $feature == reflinks ]] || snapshot handed-on
  both 'rm folder/small5 && truncate -s 100000 short && echo more >>sparse && setfattr -n user.size -v 9 large'
  [[ $feature == reflinks ]] || "$regenfs" snapshot delete ./pool.toml handed-on
  "$regenfs" unmount ./pool.toml && "$regenfs" compact ./pool.toml && mount_pool
  if [[ $feature != reflinks ]]; then
    snapshot unswept && both 'rm folder/small6' && snapshot last
    "$regenfs" unmount ./pool.toml && "$regenfs" snapshot delete ./pool.toml unswept --no-wait
    "$regenfs" job pause ./pool.toml prune && mount_pool && rm -r snapshots/{handed-on,unswept}
  fi
}

# One hold is in the checkpoint, and the end of another in the journal.
hold() {
  "$regenfs" snapshot hold ./pool.toml first last && remount && "$regenfs" snapshot release ./pool.toml last
}

compress_from_now_on() {
  "$regenfs" unmount ./pool.toml && "$regenfs" convert ./pool.toml --compress zstd-3 --no-wait
  "$regenfs" job cancel ./pool.toml convert && mount_pool
}

fill_journal() {
  "$regenfs" scrub ./pool.toml --no-wait && "$regenfs" job pause ./pool.toml scrub
  both "tail -c $bytes ../large >late && sync late"
  both 'echo patched | dd of=large bs=1 seek=5000 conv=notrunc status=none
    mv folder/small2 folder/inner/moved && rm folder/small3 && touch -d @1700000000.123456789 empty'
  echo orphan >mnt/orphan && exec 3<mnt/orphan && rm mnt/orphan
  "$regenfs" sync ./pool.toml
}

create() {
  local more=() places=("${names[@]}")
  [[ $feature != s3 ]] || mapfile -t places < <(printf "s3://stored/%s?size=1G&endpoint=$ENDPOINT&egress=0.09\n" "${names[@]}")
  [[ $feature != compression ]] || more=(--compress zstd)
  [[ $feature != encryption ]] || { echo 'open sesame' >key && more=(--encrypt --key-file key); }
  "$regenfs" create ./pool.toml --code "$code" --index index "${places[@]}" "${more[@]}"
  [[ $feature != s3 ]] || "$regenfs" scrub ./pool.toml
  [[ ! -e key ]] || echo 'key_file = "key"' >>pool.toml
}

# The rate keeps the scrub from finishing, so that its position is saved.
mount_pool() { "$regenfs" mount ./pool.toml mnt -o job_rate=1; }
remount() { "$regenfs" unmount ./pool.toml && mount_pool; }

for code in "${codes[@]}"; do
  work=$(mktemp -d)
  cd "$work" && mkdir mnt expected
  disks=$("$regenfs" plan --code "$code" --json | grep -oP '"disks": \K\d+')
  mapfile -t names < <(seq -f 'd%g' 0 $((disks - 1)))
  create
  mount_pool
  fill_checkpoint
  [[ $feature != @(reflinks|snapshots|holds|encryption) ]] || share
  [[ $feature != holds ]] || hold
  [[ $feature != encryption ]] || compress_from_now_on
  fill_journal
  kill -KILL "$("$regenfs" status ./pool.toml --json | grep -oP '"pid": \K\d+')"
  exec 3<&-
  umount --lazy --internal-only mnt
  [[ $feature != s3 ]] || rclone copy --s3-provider Other --s3-env-auth --s3-endpoint "$ENDPOINT" :s3:stored .
  tar --create --gzip --sort=name --numeric-owner --exclude=lock --exclude=ballast \
    --file "$destination/${code%%:*}.tar.gz" expected snapshot[s] ke[y] "${names[@]}"
  cd / && rm -r "$work"
done
