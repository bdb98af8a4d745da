#!/usr/bin/env python3
"""Tries the package in a booted Debian guest, as the owner of a home server would.

usage: tests/guest.py WORK_DIR NEW.deb OLDER.deb

Needs root, mmdebstrap and qemu-system-x86. The guest has no network, and only it is rebooted.
Its root is built once, from this machine's Debian sources, and kept in WORK_DIR.
"""

import base64
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

PACKAGES = (
    "systemd-sysv udev dbus kmod linux-image-amd64 initramfs-tools fuse3 e2fsprogs iproute2 procps "
    "python3 nfs-kernel-server samba smbclient"
)
DRIVES = (1, 2, 3, 4)
PATIENCE_SECONDS = 600

# Runs each line of the second serial port as a script. It is an ordinary service, so it answers
# only if the boot has gone on.
AGENT = r"""#!/bin/bash
exec </dev/ttyS1 >/dev/ttyS1 2>&1
stty raw -echo
echo @@ready
while read -r line; do
  bash -euo pipefail -c "$(cat /root/functions; base64 -d <<<"$line")" </dev/null
  printf '\n@@exit %s\n' $?
done
"""

FUNCTIONS = r"""
trap 'echo "failed: $BASH_COMMAND"' ERR
soon() { for _ in $(seq 150); do "$@" >/dev/null 2>&1 && return; sleep 1; done; "$@"; }
never() { if "$@"; then echo "should have failed: $*"; return 1; fi; }
pool_pid() { systemctl show -P MainPID regenfs@tank; }
has_restarted() { (($(systemctl show -P NRestarts regenfs@tank) > $1)); }
is_degraded() { regenfs status tank >/dev/null || (($? == 3)) && ! regenfs status tank >/dev/null; }
same_as_sample() { echo 3 >/proc/sys/vm/drop_caches; for it; do cmp /root/sample "$it"; done; }
nothing_is_hidden() { mkdir -p /run/under; mount --bind / /run/under; local found
  found=$(ls -A /run/under/mnt/tank); umount /run/under; [ -z "$found" ] || { echo "hidden: $found"; false; }; }
no_cycle() { never journalctl -q -b "$1" --grep 'ordering cycle'; }
"""

SLOW_WRITER = r"""#!/bin/bash
trap 'for second in $(seq 8); do echo $second >>"/mnt/tank/$1"; sleep 1; done; exit' TERM
findmnt -no FSTYPE /mnt/tank >"/run/$1.saw"
while :; do sleep 1; done
"""

MAPPER = r"""#!/usr/bin/python3
import mmap, time
sample = open("/root/sample", "rb").read()
with open("/mnt/tank/mapped", "w+b") as file:
    file.truncate(len(sample))
    pages = mmap.mmap(file.fileno(), 0)
pages[:] = sample
open("/run/mapped", "w").close()
while True:
    pages[:] = sample
    time.sleep(0.5)
"""


def service(command: str, unit: str = "") -> str:
    return (
        f"[Unit]\n{unit}\n[Service]\nExecStart={command}\nKillMode=mixed\n"
        "[Install]\nWantedBy=multi-user.target\n"
    )


FILES = {
    "usr/local/bin/agent": AGENT,
    "usr/local/bin/slow-writer": SLOW_WRITER,
    "usr/local/bin/mapper": MAPPER,
    "root/functions": FUNCTIONS,
    "etc/fstab": "/dev/vda / ext4 defaults 0 0\n",
    "etc/hostname": "guest\n",
    "etc/hosts": "127.0.0.1 localhost guest\n",
    "etc/systemd/system/agent.service": service("/usr/local/bin/agent"),
    "etc/systemd/system/plain.service": service("/usr/local/bin/slow-writer plain"),
    "etc/systemd/system/careful.service": service(
        "/usr/local/bin/slow-writer careful", "RequiresMountsFor=/mnt/tank"
    ),
    "etc/systemd/system/mapper.service": service("/usr/local/bin/mapper"),
}


def host(*words: str | Path) -> None:
    subprocess.run(words, check=True, stdout=subprocess.DEVNULL)


def build_root(root: Path) -> None:
    sources = Path("/etc/apt/sources.list.d/debian.sources")
    settings = '"$1"/etc/initramfs-tools'
    host(
        "mmdebstrap", "--mode=root", "--variant=apt", f"--include={PACKAGES}",
        f"--setup-hook=mkdir -p {settings}/conf.d; echo MODULES=list >{settings}/conf.d/small",
        f"--customize-hook=printf '%s\\n' virtio_pci virtio_blk ext4 crc32c_generic >{settings}/modules",
        '--customize-hook=chroot "$1" update-initramfs -u',
        "bookworm", root.with_suffix(".new"), sources if sources.exists() else "/etc/apt/sources.list",
    )  # fmt: skip
    root.with_suffix(".new").rename(root)


def make_images(work: Path, new: Path, older: Path) -> None:
    root = work / "root"
    if not root.exists():
        build_root(root)
    for name, text in FILES.items():
        (root / name).write_text(text)
        (root / name).chmod(0o755 if "/bin/" in name else 0o644)
    shutil.copy(new, root / "root/new.deb")
    shutil.copy(older, root / "root/older.deb")
    (root / "var/log/journal").mkdir(exist_ok=True)
    host("systemctl", "-q", f"--root={root}", "enable", "agent")
    host("systemctl", "-q", f"--root={root}", "disable", "nmbd", "smbd", "samba-ad-dc", "nfs-server")
    for image in work.glob("*.img"):
        image.unlink()
    host("mke2fs", "-q", "-t", "ext4", "-d", root, work / "system.img", "3G")
    for drive in DRIVES:
        host("mke2fs", "-q", "-t", "ext4", "-L", f"d{drive}", work / f"d{drive}.img", "512M")


class Guest:
    def __init__(self, work: Path) -> None:
        self.work: Path = work
        self.qemu: subprocess.Popen[bytes] | None = None

    def connect(self, name: str) -> socket.socket:
        for _ in range(100):
            line = socket.socket(socket.AF_UNIX)
            if line.connect_ex(str(self.work / name)) == 0:
                line.settimeout(PATIENCE_SECONDS)
                return line
            time.sleep(0.1)
        raise RuntimeError("QEMU did not start")

    def drive(self, drive: int) -> tuple[str, str]:
        image = f"if=none,id=image{drive},format=raw,file={self.work}/d{drive}.img"
        return image, f"scsi-hd,id=d{drive},drive=image{drive}"

    def start(self, drives: tuple[int, ...] = DRIVES) -> None:
        boot = self.work / "root/boot"
        words = [
            "qemu-system-x86_64", "-accel", "tcg", "-cpu", "qemu64", "-smp", "1", "-m", "2048",
            "-nic", "none", "-display", "none", "-device", "virtio-scsi-pci",
            "-kernel", max(boot.glob("vmlinuz-*")), "-initrd", max(boot.glob("initrd.img-*")),
            "-append", "root=/dev/vda ro console=ttyS0 quiet mitigations=off",
            "-drive", f"if=virtio,format=raw,cache=unsafe,file={self.work}/system.img",
            "-serial", f"file:{self.work}/console.log",
            "-serial", f"unix:{self.work}/agent,server,nowait",
            "-monitor", f"unix:{self.work}/monitor,server,nowait",
        ]  # fmt: skip
        for image, device in map(self.drive, drives):
            words += ["-drive", image, "-device", device]
        self.qemu = subprocess.Popen(words)
        self.agent: socket.socket = self.connect("agent")
        self.monitor: socket.socket = self.connect("monitor")
        self.await_boot()

    def read_until(self, mark: bytes) -> str:
        heard = b""
        while mark not in heard or not heard.endswith(b"\n"):
            more = self.agent.recv(4096)
            if not more:
                raise RuntimeError("the guest has gone")
            heard += more
        return heard.decode(errors="replace")

    def await_boot(self) -> None:
        self.read_until(b"@@ready")
        self.run("systemctl is-system-running --wait || true; no_cycle 0")

    def send(self, script: str) -> None:
        self.agent.sendall(base64.b64encode(script.encode()) + b"\n")

    def run(self, script: str) -> str:
        self.send(script)
        output, _, code = self.read_until(b"@@exit").rpartition("@@exit")
        if int(code) != 0:
            raise AssertionError(output)
        return output

    def reboot(self) -> None:
        self.send("systemctl reboot; sleep 600")
        self.await_boot()

    def power_off(self) -> None:
        self.send("systemctl poweroff; sleep 600")
        assert self.qemu and self.qemu.wait(PATIENCE_SECONDS) == 0

    def cut_power(self) -> None:
        if self.qemu:
            self.qemu.kill()
            self.qemu.wait()

    def pull(self, drive: int) -> None:
        self.monitor.sendall(f"device_del d{drive}\n".encode())
        self.run(f"soon test ! -e /dev/disk/by-label/d{drive}")

    def plug(self, drive: int) -> None:
        image, device = self.drive(drive)
        self.monitor.sendall(f"drive_add 0 {image}\ndevice_add {device}\n".encode())
        self.run(f"soon test -e /dev/disk/by-label/d{drive}; soon systemctl start srv-d{drive}.mount")


def upgrade_from_the_older_package(guest: Guest) -> None:
    guest.start()
    guest.run(r"""
        for n in 1 2 3 4; do
          mkdir /srv/d$n; echo "LABEL=d$n /srv/d$n ext4 nofail,x-systemd.device-timeout=60s 0 0" >>/etc/fstab
        done
        systemctl daemon-reload; mount -a; head -c 12M /dev/urandom >/root/sample
        dpkg -i /root/older.deb; regenfs create tank /srv/d[1-4]; systemctl enable --now regenfs@tank
        cp /root/sample /mnt/tank/old; before=$(pool_pid)
        dpkg -i /root/new.deb
        [ "$(pool_pid)" = "$before" ]; regenfs status tank
        systemctl show -P Before regenfs@tank | grep -w local-fs.target
        systemctl restart regenfs@tank; same_as_sample /mnt/tank/old; regenfs check tank""")


def removal(guest: Guest) -> None:
    guest.run(r"""
        cp /root/sample /mnt/tank/last; dpkg --purge regenfs
        never findmnt /mnt/tank; never pgrep regenfs
        [ -z "$(find /srv/d? -path '*/journal/*')$(find /etc/systemd/system -name 'regenfs*')" ]""")


def install_and_follow_the_manual(guest: Guest) -> None:
    guest.run(r"""
        dpkg -i /root/new.deb
        regenfs mount tank /mnt/tank; same_as_sample /mnt/tank/last; cp /root/sample /mnt/tank/by-hand
        systemctl enable --now regenfs@tank
        regenfs status tank --json | grep "\"pid\": $(pool_pid),"; same_as_sample /mnt/tank/by-hand""")


def reboot_under_services_and_mapped_writes(guest: Guest) -> None:
    guest.run("systemctl enable --now plain careful; systemctl start mapper; soon test -e /run/mapped")
    guest.reboot()
    guest.run(r"""
        no_cycle -1; nothing_is_hidden; regenfs status tank; same_as_sample /mnt/tank/mapped
        for name in plain careful; do seq 8 | cmp - /mnt/tank/$name; soon grep regenfs /run/$name.saw; done
        systemctl disable --now plain; rm /mnt/tank/plain""")


def pull_and_return_a_drive(guest: Guest) -> None:
    guest.pull(2)
    guest.run(r"""
        soon journalctl -q -b -u regenfs@tank --grep 'has left /srv/d2'
        cp /root/sample /mnt/tank/without; regenfs sync tank; is_degraded
        dmesg -C; sleep 30; (($(dmesg | grep -c 'EXT4-fs error') <= 4))
        if findmnt /srv/d2; then umount /srv/d2; fi""")
    guest.plug(2)
    guest.run("soon regenfs status tank; same_as_sample /mnt/tank/without")


def swap_a_drive_as_planned(guest: Guest) -> None:
    guest.run("regenfs disk offline tank /srv/d3; umount /srv/d3; cp /root/sample /mnt/tank/swapped")
    guest.pull(3)
    guest.plug(3)
    guest.run("is_degraded; regenfs disk online tank /srv/d3; soon regenfs status tank")


def nfs_and_samba_across_a_killed_daemon(guest: Guest) -> None:
    guest.run(r"""
        echo '/mnt/tank 127.0.0.1(rw,fsid=1,no_subtree_check,no_root_squash)' >/etc/exports
        printf '[tank]\npath = /mnt/tank\nguest ok = yes\nread only = no\nforce user = root\n' >>/etc/samba/smb.conf
        mkdir /etc/systemd/system/smbd.service.d /mnt/nfs
        printf '[Unit]\nRequiresMountsFor=/mnt/tank\n' >/etc/systemd/system/smbd.service.d/override.conf
        systemctl daemon-reload; systemctl start nfs-server smbd
        samba() { smbclient -N //127.0.0.1/tank -c "$1"; }
        mount -o vers=3,nolock 127.0.0.1:/mnt/tank /mnt/nfs
        cp /root/sample /mnt/nfs/by-nfs; samba 'put /root/sample by-samba'; regenfs sync tank
        exec 3</mnt/nfs/by-nfs 4</mnt/tank/old
        before=$(pool_pid); kill -9 "$before"; soon has_restarted 0
        soon samba 'get by-nfs /root/fetched'; soon systemctl is-active nfs-server
        same_as_sample /root/fetched /mnt/nfs/by-samba; cmp /root/sample - <&3; exec 3<&- 4<&-
        cp /root/sample /mnt/nfs/again; samba 'put /root/sample once-more'
        same_as_sample /mnt/tank/{again,once-more}; nothing_is_hidden
        umount /mnt/nfs; systemctl stop nfs-server smbd; systemctl is-active careful""")


def suspend_when_idle_and_lose_nothing_if_it_fails(guest: Guest) -> None:
    said = guest.run(r"""
        echo freezer >/sys/power/pm_test; regenfs sync tank; echo freeze >/sys/power/state
        for _ in 1 2 3 4 5; do cp /root/sample /mnt/tank/awake; done & sleep 2
        echo freeze >/sys/power/state || echo refused; wait $!
        same_as_sample /mnt/tank/awake; regenfs status tank""")
    print("  during writes it was", "refused" if "refused" in said else "done")


def power_cut_after_fsync(guest: Guest) -> None:
    guest.run("sync; dd if=/root/sample of=/mnt/tank/synced bs=1M conv=fsync")
    guest.cut_power()
    guest.start()
    guest.run("same_as_sample /mnt/tank/synced; soon regenfs status tank; regenfs check tank")


def boot_with_a_drive_absent(guest: Guest) -> None:
    guest.run(r"""echo 'on_event = ["sh", "-c", "systemctl is-system-running >>/run/told"]' >>/etc/regenfs/tank.toml""")
    guest.power_off()
    guest.start(DRIVES[:-1])
    guest.run(r"""
        is_degraded; soon grep regenfs /run/careful.saw; cp /root/sample /mnt/tank/absent
        soon test -s /run/told; never grep -E 'initializing|starting' /run/told""")


def boot_with_all_drives_late(guest: Guest) -> None:
    guest.power_off()
    guest.start(())
    guest.run("soon has_restarted 11; never systemctl is-active careful; nothing_is_hidden")
    guest.run("systemctl add-wants regenfs@tank.service careful")
    # The pool first comes up on the one drive that has missed something.
    guest.plug(DRIVES[-1])
    guest.run("soon findmnt /mnt/tank")
    for drive in DRIVES[:-1]:
        guest.plug(drive)
    guest.run(r"""
        soon regenfs status tank; touch /mnt/tank/late; same_as_sample /mnt/tank/absent
        soon systemctl is-active careful; nothing_is_hidden""")


def reboot_with_a_drive_on_the_network(guest: Guest) -> None:
    guest.run("sed -i '/LABEL=d1/s/nofail/nofail,_netdev/' /etc/fstab")
    guest.reboot()
    guest.run(r"""
        systemctl show -P After regenfs@tank | grep -w network-online.target
        soon grep regenfs /run/careful.saw; rm /mnt/tank/careful""")
    guest.run(r"""
        sed -i 's/,_netdev//' /etc/fstab; systemctl --no-reload disable regenfs@tank
        echo 'tank /mnt/tank regenfs nofail,allow_suid 0 0' >>/etc/fstab
        rm -r /etc/systemd/system/regenfs@tank.service.wants""")
    guest.reboot()
    guest.run("no_cycle -1; soon findmnt /mnt/tank; seq 8 | cmp - /mnt/tank/careful; nothing_is_hidden")


def boot_from_fstab(guest: Guest) -> None:
    guest.run(r"""
        never systemctl is-active regenfs@tank; soon grep regenfs /run/careful.saw; regenfs status tank
        systemctl show -P After mnt-tank.mount | grep -w srv-d4.mount
        never grep -w nosuid <(findmnt -no OPTIONS /mnt/tank)
        mount -o remount,ro /mnt/tank; never touch /mnt/tank/new; mount -o remount,rw /mnt/tank
        touch /mnt/tank/new; regenfs scrub tank""")
    guest.power_off()


# In order: each starts from what the one before has left.
STEPS: list[Callable[[Guest], None]] = [
    upgrade_from_the_older_package,
    removal,
    install_and_follow_the_manual,
    reboot_under_services_and_mapped_writes,
    pull_and_return_a_drive,
    swap_a_drive_as_planned,
    nfs_and_samba_across_a_killed_daemon,
    suspend_when_idle_and_lose_nothing_if_it_fails,
    power_cut_after_fsync,
    boot_with_a_drive_absent,
    boot_with_all_drives_late,
    reboot_with_a_drive_on_the_network,
    boot_from_fstab,
]


def passes(step: Callable[[Guest], None], guest: Guest) -> bool:
    name, started = step.__name__.replace("_", " "), time.monotonic()
    try:
        step(guest)
    except AssertionError as failure:
        print(f"FAILED  {name}\n{failure}", guest.run("journalctl -b -n 25 -o short-monotonic"), flush=True)
        return False
    print(f"ok      {name} ({time.monotonic() - started:.0f} s)", flush=True)
    return True


def main() -> int:
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    work, new, older = (Path(word).resolve() for word in sys.argv[1:])
    work.mkdir(parents=True, exist_ok=True)
    make_images(work, new, older)
    guest = Guest(work)
    try:
        return int(not all([passes(step, guest) for step in STEPS]))
    finally:
        guest.cut_power()


if __name__ == "__main__":
    sys.exit(main())
