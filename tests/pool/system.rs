//! A pool in the system around it: systemd, fstab, the clock and Prometheus.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{MetadataExt, symlink};
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::process::{Command, Stdio};
use std::time::Duration;

use crate::harness::{BINARY, MIB, Pool, files, printed, shell, wait_until};

const PROJECT: &str = env!("CARGO_MANIFEST_DIR");

/// The unit's own command line, for this pool file and mount point.
fn service_command(pool: &Pool) -> Command {
    let unit = fs::read_to_string(format!("{PROJECT}/systemd/regenfs@.service")).unwrap();
    let line = unit
        .lines()
        .find_map(|line| line.strip_prefix("ExecStart=/usr/bin/regenfs "))
        .unwrap();
    let options = unit
        .split("\"OPTIONS=")
        .nth(1)
        .unwrap()
        .split('"')
        .next()
        .unwrap();
    pool.command(
        &line
            .replace("%I", "POOL")
            .replace("${MOUNTPOINT}", "mnt")
            .replace("${OPTIONS}", options),
    )
}

#[test]
fn the_service_is_ready_only_once_the_mount_answers_and_logs_for_the_journal() {
    let mut pool = Pool::mounted(3, "");
    files::write(&pool.mnt.join("file"), 1, MIB);
    pool.unmount();
    // The daemon waits some seconds for this disk, and must not be ready meanwhile.
    pool.take_away(&[1]);
    let socket = UnixDatagram::bind(pool.path("notify")).unwrap();
    socket
        .set_read_timeout(Some(Duration::from_secs(60)))
        .unwrap();
    let (journal, stream) = UnixStream::pair().unwrap();
    let seen = rustix::fs::fstat(&stream).unwrap();
    let mut daemon = service_command(&pool)
        .env("NOTIFY_SOCKET", pool.path("notify"))
        .env("JOURNAL_STREAM", format!("{}:{}", seen.st_dev, seen.st_ino))
        .stderr(OwnedFd::from(stream))
        .spawn()
        .unwrap();
    pool.pid = Some(daemon.id() as i32);
    // The pool's health may be told before or after it is ready.
    let mut told = String::new();
    let mut wait_for = |wanted: &str| {
        while !told.lines().any(|line| line == wanted) {
            let mut message = [0; 1000];
            let length = socket.recv(&mut message).unwrap();
            told += &format!("{}\n", String::from_utf8_lossy(&message[..length]));
        }
    };
    wait_for("READY=1");
    files::verify(&pool.mnt.join("file"), 1, MIB);
    wait_for("STATUS=The pool is degraded");
    fs::write(pool.mnt.join("unsynced"), "kept").unwrap();
    pool.signal(rustix::process::Signal::TERM);
    wait_for("STOPPING=1");
    assert!(daemon.wait().unwrap().success());
    let lines: Vec<String> = BufReader::new(journal)
        .lines()
        .map(Result::unwrap)
        .collect();
    assert!(
        lines
            .iter()
            .any(|line| line.starts_with("<4>1 disk missing")),
        "{lines:?}"
    );
    assert!(
        lines.contains(&"<6>mounted tank on mnt".to_owned()),
        "{lines:?}"
    );
    pool.mount("");
    assert_eq!(fs::read(pool.mnt.join("unsynced")).unwrap(), b"kept");
}

/// Runs a script in a mount namespace where this build is installed and `/etc` is a scratch copy.
/// The namespace would keep other tests' mounts alive, so these run alone.
fn as_if_installed(pool: &Pool, script: &str) -> String {
    let setup = format!(
        "for folder in etc usr/bin usr/sbin; do
           mkdir -p layers/$folder/{{upper,work}}
           mount -t overlay -o lowerdir=/$folder,upperdir=layers/$folder/upper,workdir=layers/$folder/work overlay /$folder
         done
         ln -sf {BINARY} /usr/bin/regenfs
         for helper in mount.regenfs mount.fuse.regenfs umount.fuse.regenfs; do ln -sf {BINARY} /usr/sbin/$helper; done
         rm -rf /etc/regenfs; mkdir /etc/regenfs; cp tank.toml /etc/regenfs"
    );
    fs::write(
        pool.path("script"),
        format!("mkdir layers; mount -t tmpfs tmpfs layers\n{setup}\n{script}"),
    )
    .unwrap();
    shell(
        pool.folder.path(),
        "timeout 60 unshare --mount bash -euxo pipefail script",
    )
}

#[test]
#[ignore = "needs root"]
fn alone_an_fstab_line_mounts_a_pool_and_umount_waits_for_the_last_commit() {
    let pool = Pool::new(3, "");
    let script = r#"
        for source in tank $PWD/tank.toml; do
          echo "$source $PWD/mnt regenfs nofail,_netdev,noatime,x-systemd.after=/srv/d1,scan_interval=2d 0 0" >/etc/fstab
          mount -a; mount -a
          [ "$(findmnt -rn -o SOURCE,FSTYPE mnt)" = "tank fuse.regenfs" ]
          findmnt -n -o OPTIONS mnt | grep -q noatime
          df mnt | grep -q '^tank '
          head -c 20M /dev/urandom | tee plain >mnt/file
          exec 3<mnt/file; if umount mnt 2>said; then false; fi; grep -q busy said; exec 3<&-
          umount mnt
          # Only a clean stop leaves no journal.
          [ -z "$(find d0 d1 d2 -path '*/journal/*')" ]
          mount $PWD/mnt; cmp plain mnt/file; umount mnt
          for mount in "mount -t regenfs" "regenfs mount"; do
            $mount $source $PWD/mnt; cp plain mnt/file; umount $PWD/mnt
            [ -z "$(find d0 d1 d2 -path '*/journal/*')" ]
            if grep "$PWD/mnt" /run/mount/utab; then false; fi
          done
        done
        mount -t regenfs -o ro tank mnt; if touch mnt/new; then false; fi; umount mnt
        mount -t fuse.regenfs tank mnt
        mkdir bound; mount --bind mnt bound; umount bound; cmp plain mnt/file
        mount --bind mnt bound; if regenfs unmount tank 2>said; then false; fi; grep -q 'bind mount' said
        umount bound; [ -z "$(find d0 d1 d2 -path '*/journal/*')" ]
        mount -t regenfs tank mnt
        kill -9 "$(regenfs status tank --json | grep -oP '"pid": \K\d+')"
        umount $PWD/mnt; if findmnt $PWD/mnt; then false; fi
        if mount -t regenfs -o noatme tank mnt 2>said; then false; fi; cat said"#;
    assert!(as_if_installed(&pool, script).contains("did you mean noatime"));
}

#[test]
#[ignore = "needs root"]
fn alone_the_helpers_take_what_mount_and_umount_take_for_any_filesystem() {
    let pool = Pool::new(3, "");
    let script = r#"
        never() { if "$@" 2>said; then false; fi; }
        has() { findmnt -n -o VFS-OPTIONS $PWD/mnt | grep -qw $1; }
        echo "tank $PWD/mnt regenfs suid,dev 0 0" >/etc/fstab
        mount mnt; has nosuid; has nodev; umount mnt
        echo "tank $PWD/mnt regenfs allow_suid,allow_dev,scan_interval=2d 0 0" >/etc/fstab
        mount mnt; never has nosuid; never has nodev
        echo kept >mnt/file; ln -s file mnt/link
        exec 3>>mnt/file; never mount -o remount,ro mnt; grep -q 'open for writing' said; exec 3>&-
        mount -o remount,ro mnt; sleep 1; never touch mnt/new; never has nosuid
        regenfs status tank | grep read-only
        never mount -o remount,noatime mnt; grep -q 'cannot change noatime' said
        mount -o remount,rw,noexec mnt; touch mnt/new; has noexec; umount mnt

        : >/etc/fstab
        regenfs mount tank mnt -o ro,suid; mount -o remount,rw mnt; touch mnt/newer; never has nosuid; umount mnt
        never mount -t regenfs -o rsize=1,odd tank mnt
        mount -s -t regenfs -o rsize=1,odd,noatime tank mnt; has noatime; umount mnt
        mount -t regenfs -o nosymfollow tank mnt; never cat mnt/link; cat mnt/file; umount mnt
        [ -z "$(find d0 d1 d2 -path '*/journal/*')" ]
        regenfs mount tank mnt -o 'context="system_u:object_r:tmp_t:s0:c1,c2"'; ls mnt/newer

        pid=$(regenfs status tank --json | grep -oP '"pid": \K\d+'); trap "kill -CONT $pid || true" EXIT
        kill -STOP $pid; sleep 0.2; stat mnt/unknown & sleep 0.5
        umount -f $PWD/mnt; never wait $!; never findmnt $PWD/mnt; kill -CONT $pid
        regenfs check tank"#;
    assert!(as_if_installed(&pool, script).contains("kept"));
}

#[test]
#[ignore = "needs root"]
fn alone_nosuid_and_nodev_win_over_the_options_that_allow_them() {
    let pool = Pool::new(2, "");
    let script = r#"
        show() { echo "$1:" $(findmnt -n -o VFS-OPTIONS $PWD/mnt | grep -oE 'no(suid|dev|exec)'); }
        echo "tank $PWD/mnt regenfs allow_suid,allow_dev 0 0" >/etc/fstab
        mount -o nosuid,nodev,noexec mnt; show command
        mount -o remount mnt; show line
        for option in nosuid nodev noexec; do
          if mount -o $option mnt 2>said; then false; fi; grep -q "without $option" said
        done
        mount -o remount,nodev mnt; show remount; umount mnt
        echo "tank $PWD/mnt regenfs allow_suid,allow_dev,nosuid 0 0" >/etc/fstab
        mount mnt; show both
        : >/etc/fstab
        mount -o remount,allow_suid mnt; show allowed
        mount -o remount,allow_dev,nodev mnt; show forbidden; umount mnt
        regenfs mount tank mnt -o allow_suid,nosuid,nodev,allow_dev; show ordered; umount mnt"#;
    assert_eq!(
        as_if_installed(&pool, script),
        "command: nosuid nodev noexec\nline:\nremount: nodev\nboth: nosuid\nallowed:\nforbidden: nodev\nordered: nosuid\n"
    );
}

#[test]
#[ignore = "needs root and systemd-analyze"]
fn alone_systemd_accepts_the_units_and_the_order_that_the_generator_gives_them() {
    let pool = Pool::blank();
    shell(
        pool.folder.path(),
        &format!("{BINARY} create tank.toml 'hot-swap 1' .d2 --index index"),
    );
    symlink(BINARY, pool.path("regenfs-generator")).unwrap();
    let script = format!(
        r#"cp tank.toml /etc/regenfs/my-tank.toml; echo oops >/etc/regenfs/broken.toml; : >/etc/fstab
        system=/etc/systemd/system; order=units/regenfs@tank.service.d/disks.conf
        cp {PROJECT}/systemd/* $system; systemctl -q --root=/ enable regenfs@tank
        generate() {{
          rm -rf units; mkdir units; ./regenfs-generator units early late
          SYSTEMD_UNIT_PATH=$PWD/units: systemd-analyze verify --man=no regenfs@tank.service regenfs-scrub@tank.{{service,timer}} "$@" 2>&1
        }}
        generate mnt-tank.mount
        for disk in 'hot-swap 1' .d2; do
          grep -qxF "After=$(systemd-escape --path --suffix=mount "$PWD/$disk")" 'units/regenfs@my\x2dtank.service.d/disks.conf'
        done
        grep -q '^Before=local-fs.target' $order; grep -qx Requires=regenfs@tank.service units/mnt-tank.mount
        [ "$(ls units/*.mount)" = units/mnt-tank.mount ]

        mkdir $system/regenfs@tank.service.d
        printf '[Service]\nEnvironment="MOUNTPOINT=/srv/my files" OPTIONS=noatime\n' >$system/regenfs@tank.service.d/override.conf
        for line in "nas:/d $PWD/.d2 nfs4 nofail" "nas:/d /net nfs\n/net/d $PWD/.d2 none bind,nofail" "/dev/sdz $PWD/hot-swap\\\\0401 ext4 _netdev"; do
          echo -e "$line" >/etc/fstab; generate
          grep -q '^After=.*network-online.target' $order; if grep local-fs $order; then false; fi
          grep -q '^Before=remote-fs.target' 'units/srv-my\x20files.mount'
        done
        # A local filesystem must not come to wait for the network.
        echo '/srv/my\040files/media /media none bind' >>/etc/fstab; generate; [ ! -e units/srv-*.mount ]
        echo 'tank /pool regenfs nofail' >/etc/fstab; generate
        grep -qxF "After=$(systemd-escape --path --suffix=mount "$PWD/.d2")" units/pool.mount.d/regenfs.conf"#
    );
    assert_eq!(as_if_installed(&pool, &script), "");
}

#[test]
#[ignore = "needs libfaketime"]
fn a_wrong_clock_costs_no_snapshot_and_status_tells_of_it() {
    let mut pool = Pool::new(2, "");
    pool.set("keep_snapshots = { monthly = 1 }");
    let years = |pool: &Pool| shell(&pool.mnt, "ls .snapshots | cut -c6-9 | xargs || true");
    let warns = |pool: &Pool, words: &str| pool.status()["problems"].to_string().contains(words);
    pool.fake_clock("@2026-06-16 12:00:00");
    pool.mount("");
    wait_until("it has taken one", || years(&pool) == "2026\n");
    pool.set_clock("@1970-01-02 00:00:00");
    wait_until("it warns", || warns(&pool, "the clock says 1970"));
    pool.set_clock("@2099-06-16 12:00:00");
    wait_until("it has taken another", || years(&pool).contains("2099"));
    // Without the @, it stands still.
    pool.set_clock("2099-06-17 12:00:00");
    wait_until("it warns", || warns(&pool, "stands still"));
    assert_eq!(years(&pool), "2026 2099\n");
    let names = [(); 2].map(|()| pool.json(0, "snapshot create POOL")["name"].clone());
    assert_eq!(
        names,
        ["@GMT-2099.06.17-12.00.00", "@GMT-2099.06.17-12.00.01"]
    );
}

fn pool_with_odd_paths() -> Pool {
    let mut pool = Pool::blank();
    pool.disks = ["say \"cheese\"", "two\nlines", "back\\slash é"]
        .map(str::to_owned)
        .into();
    let created = pool
        .command("create POOL --index index")
        .args(&pool.disks)
        .output()
        .unwrap();
    assert!(created.status.success(), "{}", printed(&created));
    pool
}

fn metrics(pool: &Pool, code: i32) -> String {
    let output = pool.command("status POOL --prometheus").output().unwrap();
    assert_eq!(output.status.code(), Some(code));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_metrics_follow_the_pool_and_have_all_that_the_alerts_use() {
    let pool = pool_with_odd_paths();
    assert!(metrics(&pool, 0).contains("regenfs_tolerance_left_disks{pool=\"tank\"} 1\n"));
    pool.take_away(&[1]);
    let text = metrics(&pool, 3);
    assert!(text.contains("regenfs_health{pool=\"tank\",health=\"degraded\"} 1\n"));
    assert!(
        text.lines()
            .any(|line| line.contains(r"two\\x0alines") && line.ends_with("state=\"missing\"} 1"))
    );
    let rules = fs::read_to_string(format!("{PROJECT}/docs/alerts.yml")).unwrap();
    let words = rules.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
    for name in words.filter(|word| word.starts_with("regenfs_")) {
        assert!(text.contains(&format!("\n{name}{{")), "{name}");
    }
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics_and_the_alerts() {
    let mut pool = pool_with_odd_paths();
    pool.mount("job_rate=1");
    files::write(&pool.mnt.join("file"), 1, 40 * MIB);
    pool.ok("scrub POOL --no-wait");
    fs::write(pool.path("metrics"), metrics(&pool, 0)).unwrap();
    let script = format!(
        "grep -q ^regenfs_job_done metrics; promtool check metrics <metrics; promtool check rules {PROJECT}/docs/alerts.yml"
    );
    assert!(shell(pool.folder.path(), &script).contains("SUCCESS"));
}

#[test]
fn every_command_has_an_example_a_man_page_and_completions() {
    let pool = Pool::blank();
    pool.ok("man-pages man");
    let completions = pool.ok("completions bash");
    let pages = files::below(&pool.path("man"));
    assert!(pages.len() > 20);
    for page in pages.iter().filter(|page| page.extension().unwrap() == "1") {
        let name = page.file_stem().unwrap().to_str().unwrap();
        let words = name
            .trim_start_matches("regenfs")
            .replace('-', " ")
            .replace("man pages", "man-pages");
        assert!(
            pool.ok(&format!("{words} --help")).contains("\nExample"),
            "{name}"
        );
        assert!(
            words
                .split_whitespace()
                .all(|word| completions.contains(word)),
            "{name}"
        );
        assert!(page.metadata().unwrap().size() > 100);
    }
}

#[test]
fn output_has_no_colour_in_a_pipe_and_a_closed_pipe_is_no_error() {
    let pool = Pool::new(3, "");
    for line in [
        "status POOL",
        "status POOL --json",
        "status POOL --prometheus",
        "plan --disks 6",
        "completions zsh",
        "--help",
    ] {
        assert!(!pool.ok(line).contains('\x1b'), "{line}");
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = pool
            .command(line)
            .stdout(writer)
            .stderr(Stdio::piped())
            .output()
            .unwrap();
        assert!(
            output.status.success() && output.stderr.is_empty(),
            "{line}: {}",
            printed(&output)
        );
    }
}
