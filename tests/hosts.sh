#!/usr/bin/env bash
# Pools over several hosts, made of network namespaces with real sshd and sshfs. Needs root.
#
#   tests/hosts.sh BINARY [small|traffic|racks|mixed|faults|outage]...
#
# All of it runs in namespaces of its own, so every process, mount and address ends with it.
set -euo pipefail

if [[ $$ != 1 ]]; then
  exec timeout --kill-after=5 1500 unshare --net --mount --pid --fork --mount-proc --kill-child bash "$0" "$@"
fi
binary=$(realpath "$1")
shift
mount -t tmpfs -o mode=755 none /run
mount -t sysfs none /sys
mkdir /run/sshd /run/work
cd /run/work
cp "$binary" /run/regenfs
PATH=/run:$PATH

fail() {
  echo "FAILED: $*" >&2
  exit 1
}

# Host N is 10.77.N.2, at the far end of the link vN. It serves /run/work/hostN.
make_hosts() {
  for key in host files helper; do ssh-keygen -q -t ed25519 -N '' -f "$key.key"; done
  printf '%s\n' "StrictHostKeyChecking yes" "UserKnownHostsFile $PWD/known" "IdentitiesOnly yes" \
    "BatchMode yes" "ConnectTimeout 2" "ServerAliveInterval 2" "ServerAliveCountMax 3" >ssh_config
  echo "10.77.* $(cat host.key.pub)" >known
  for host in $(seq 8); do
    ip netns add "h$host"
    ip link add "v$host" type veth peer name eth0 netns "h$host"
    ip addr add "10.77.$host.1/24" dev "v$host"
    ip link set "v$host" up
    ip -n "h$host" addr add "10.77.$host.2/24" dev eth0
    ip -n "h$host" link set eth0 up
    mkdir -p "host$host" "remote$host"
    {
      echo "restrict,command=\"internal-sftp\" $(cat files.key.pub)"
      echo "restrict,command=\"/run/regenfs helper $(echo "$PWD/host$host"/d{1,2,3})\" $(cat helper.key.pub)"
    } >"keys$host"
    nsenter --net="/run/netns/h$host" /usr/sbin/sshd -f /dev/null -h "$PWD/host.key" -o PidFile=none \
      -o "ListenAddress 10.77.$host.2" -o "AuthorizedKeysFile $PWD/keys$host" -o StrictModes=no \
      -o "Subsystem sftp internal-sftp" -o PasswordAuthentication=no -o UsePAM=yes
    sshfs -F "$PWD/ssh_config" -o "reconnect,dir_cache=no,IdentityFile=$PWD/files.key" \
      "10.77.$host.2:$PWD/host$host" "remote$host"
  done
}

# The bytes that all hosts have sent us, as the interfaces count them.
received() {
  awk '{ sum += $1 } END { printf "%.0f\n", sum }' /sys/class/net/v*/statistics/rx_bytes
}

# The host that is the daemon's own, and the one that has no helper.
own_host=0 bare_host=0
disk_timeout=60s
path_of() { if [[ ${1%/*} == "$own_host" ]]; then echo "host$1"; else echo "remote$1"; fi; }

# make_pool CODE HOSTS DISKS_EACH [FILTER]. FILTER is a shell command over host 2's answers.
make_pool() {
  local domains=() host disk
  rm -rf host?/d? index tank.toml
  for host in $(seq "$2"); do
    domains+=(--domain "h$host")
    for disk in $(seq "$3"); do domains+=("$(path_of "$host/d$disk")"); done
  done
  regenfs create tank.toml --code "$1" --index index "${domains[@]}" >/dev/null 2>&1
  sed -i "1i disk_timeout = \"$disk_timeout\"" tank.toml
  for host in $(seq "$2"); do
    if ((host == own_host || host == bare_host)); then continue; fi
    local command="\"ssh\", \"-TF\", \"$PWD/ssh_config\", \"-i\", \"$PWD/helper.key\", \"10.77.$host.2\""
    if [[ $host == 2 && -n ${4-} ]]; then
      command="\"bash\", \"-c\", \"${command//[\",]/} $4\""
    fi
    printf '[[helper]]\ncommand = [%s]\n' "$command" >>tank.toml
  done
  regenfs mount tank.toml mnt
  cp data mnt/data
  regenfs unmount tank.toml
}

# replace HOST/DISK... Per byte rebuilt, leaves the bytes received in `ratio` and `bytes_sent` in `reported`.
replace() {
  local pairs=() before
  for disk in "$@"; do
    rm -r "host$disk"
    pairs+=("$(path_of "$disk")" "$(path_of "$disk")")
  done
  before=$(received)
  regenfs disk replace tank.toml "${pairs[@]}" --json >report 2>said || fail "$(cat said)"
  ratio=$(awk -v sent=$(($(received) - before)) '/bytes_rebuilt/ { printf "%.3f", sent / $2 }' report)
  reported=$(awk '/bytes_rebuilt/ { rebuilt = $2 } /bytes_sent/ { sent = $2 } END { printf "%.3f", sent / rebuilt }' report)
}

# Within 5% of the expected figure, or of one shard if that is less.
is_near() { awk -v a="$1" -v b="$2" 'BEGIN { off = 0.05 * (b > 1 ? b : 1); exit !(a >= b - off && a <= b + off) }'; }

# Checks every shard and the file, with no helper's word for it.
verify() {
  sed '/^\[\[helper/,$d' tank.toml >plain.toml
  regenfs scrub plain.toml --dry-run >/dev/null || fail "the pool is not healthy"
  rm -rf out
  regenfs export plain.toml out >/dev/null
  cmp data out/data
}

# sends CODE HOSTS DISKS_EACH EXPECTED HOST/DISK... EXPECTED is in shards, for all those disks.
sends() {
  local code=$1 hosts=$2 disks=$3 expected
  expected=$(awk "BEGIN { printf \"%.3f\", $4 / ($# - 4) }")
  shift 4
  make_pool "$code" "$hosts" "$disks"
  replace "$@"
  echo "$code, $# lost: $ratio received per byte rebuilt, $reported reported, $expected expected"
  is_near "$ratio" "$expected" || fail "too far from what was expected"
  is_near "$ratio" "$reported" || fail "too far from what was reported"
  verify
}

small() {
  sends msr:n=6,k=4 6 1 2.5 1/d1
  local before share
  before=$(received)
  regenfs scrub tank.toml --json >report
  share=$(awk -v sent=$(($(received) - before)) '/bytes_read/ { printf "%.3f", 100 * sent / $2 }' report)
  echo "a scrub moves $share% of the pool's bytes"
  awk -v share="$share" 'BEGIN { exit !(share < 1) }' || fail "a scrub moves too much"
}

traffic() {
  sends rs:n=6,k=4 6 1 4 1/d1
  sends msr:n=8,k=4,repair=1/5+2/6+3/5 8 1 3 1/d1 2/d1
  sends det:n=8,k=4,m=2 8 1 2 1/d1
}

racks() {
  local code=tamo-barg:disks=3,r=2
  sends $code,racks=4,data-racks=2 4 3 3 1/d{1,2,3}
  sends $code,racks=4,data-racks=2,tower=paper 4 3 3 1/d{1,2,3}
  sends $code,racks=6,data-racks=4,helpers=5 6 3 5 1/d{1,2,3}
  sends $code,racks=8,data-racks=6,helpers=7 8 3 7 1/d{1,2,3}
  sends $code,racks=8,data-racks=4,helpers=5 8 3 6 {1,2}/d{1,2,3}
  sends $code,racks=4,data-racks=2 4 3 1 1/d1
  sends $code,racks=4,data-racks=2,helpers=3 4 3 1 1/d1
}

mixed() {
  local own_host=1
  sends rs:n=9,k=6 3 3 1 2/d1
  sends tamo-barg:racks=3,disks=3,r=2,data-racks=2 3 3 0 1/d1
  local bare_host=3
  sends rs:n=9,k=6 3 3 2 2/d1
}

faults() {
  local disk_timeout=8s half='dd bs=32k count=200 status=none' filter
  for filter in "| { $half; kill -KILL -- -\$\$; }" "| { $half; sleep 600; }" \
    "| { $half; dd bs=1 count=8 of=/dev/null status=none; printf 12345678; cat; }"; do
    make_pool msr:n=6,k=4 6 1 "$filter"
    replace 1/d1
    verify
    echo "rebuilt with $ratio sent, after a helper failed: $(grep -F 10.77.2.2 said | sed 's/.*": //')"
  done
}

outage() {
  local disk_timeout=8s
  make_pool clay:n=6,k=4 3 2
  regenfs mount tank.toml mnt
  ip -n h2 link set eth0 down
  cmp data mnt/data
  dd if=data of=mnt/during bs=1M conv=fsync status=none
  regenfs status tank.toml >said && fail "the pool should be degraded"
  ip -n h2 link set eth0 up
  SECONDS=0
  until regenfs status tank.toml >said; do
    ((SECONDS < 120)) || fail "the pool did not heal: $(cat said)"
    sleep 1
  done
  echo "with a link cut the pool read and wrote, and it healed $SECONDS s after the link returned"
  regenfs unmount tank.toml
  verify
  cmp data out/during
}

mkdir mnt
make_hosts
for case in "${@:-small}"; do
  # A rebuild also reads labels and journals, some 100 KiB from each disk. Shards must dwarf that.
  case $case in
  racks) mib=576 ;;
  mixed) mib=288 ;;
  *) mib=96 ;;
  esac
  head -c ${mib}M /dev/urandom >data
  case $case in
  small) small ;;
  traffic) traffic ;;
  racks) racks ;;
  mixed) mixed ;;
  faults) faults ;;
  outage) outage ;;
  *) fail "there is no case called $case" ;;
  esac
done
