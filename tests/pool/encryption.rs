//! Encrypted pools: their keys, what works without one, and what reaches the disks.

use std::collections::BTreeSet;
use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use serde_json::json;

use crate::harness::{MIB, Pool, SEALED, files, flip_byte, printed, shell};

/// With the key in the file `first`, and the recovery key in `recovery`.
fn encrypted(disks: usize, arguments: &str) -> Pool {
    let mut pool = Pool::blank();
    pool.disks = (0..disks).map(|disk| format!("d{disk}")).collect();
    shell(
        pool.folder.path(),
        "echo one >first; printf 'two\\r\\n' >second; printf three >third",
    );
    let said = pool.ok(&format!(
        "create POOL {} --index index --encrypt --key-file first {arguments}",
        pool.disks.join(" ")
    ));
    let recovery_key = said
        .split_whitespace()
        .find(|word| word.matches('-').count() == 7);
    fs::write(pool.path("recovery"), recovery_key.unwrap()).unwrap();
    pool
}

fn disks_of(pool: &Pool) -> Vec<files::Tree> {
    let without_lock = |disk: usize| {
        let mut tree = files::tree(&pool.disk(disk));
        tree.remove(std::path::Path::new("lock"));
        tree
    };
    (0..pool.disks.len()).map(without_lock).collect()
}

#[test]
fn a_wrong_key_or_none_is_refused_and_changes_nothing() {
    let mut pool = encrypted(3, "");
    let before = disks_of(&pool);
    for line in [
        "mount POOL mnt",
        "export POOL out",
        "check POOL",
        "compact POOL",
        "snapshot create POOL",
        "key remove POOL 2",
    ] {
        pool.refuses(
            1,
            &format!("{line} --key-file second"),
            "no key of the pool",
        );
        pool.refuses(1, line, "--key-file");
    }
    pool.refuses(1, "scrub POOL --key-file second", "no key of the pool");
    pool.refuses(1, "check POOL --key-file /dev/null", "empty");
    pool.refuses(1, "check POOL --key-file /dev/zero", "longer than");
    pool.refuses(2, "create other.toml a b --encrypt", "--key-file");
    pool.refuses(2, "create other.toml a b --key-file first", "--encrypt");
    assert!(disks_of(&pool) == before);
    pool.mount(" --key-file first");
    assert!(pool.status()["encrypted"] == true);

    // Disks that are not encrypted, where the user expects some that are.
    let plain = Pool::new(2, "");
    plain.set("encrypted = true");
    plain.refuses(1, "mount POOL mnt", "not encrypted");
}

#[test]
fn a_service_with_a_wrong_key_leaves_the_mount_that_was_made_by_hand() {
    let mut pool = encrypted(3, "");
    pool.mount(" --key-file first");
    let mut service = pool.command("mount --foreground POOL mnt --key-file second");
    let output = service.env("NOTIFY_SOCKET", pool.path("none")).output();
    assert!(printed(&output.unwrap()).contains("no key of the pool"));
    assert_eq!(pool.status()["pid"], pool.pid.unwrap());
}

#[test]
fn import_tries_a_key_that_it_is_given() {
    let pool = encrypted(3, "");
    let line = "import other.toml d0 d1 d2 --index index --key-file";
    pool.refuses(1, &format!("{line} second"), "no key of the pool");
    pool.ok(&format!("{line} first"));
    let plain = Pool::new(3, "");
    plain.refuses(1, &format!("{line} tank.toml"), "not encrypted");
}

#[test]
fn output_that_cannot_be_written_is_a_failure() {
    let pool = encrypted(3, "");
    for (line, reason) in [
        ("key add POOL --recovery --key-file first", "tank.toml 3`"),
        (
            "create other.toml a b --index index --encrypt --key-file first",
            "other.toml 2`",
        ),
        ("status POOL --json", "could not be written"),
    ] {
        let full = fs::File::options().write(true).open("/dev/full").unwrap();
        let output = pool.command(line).stdout(full).output().unwrap();
        assert_eq!(output.status.code(), Some(1), "{line}");
        assert!(printed(&output).contains(reason), "{line}");
    }
    pool.refuses(
        1,
        "key remove other.toml --key-file first",
        "only recovery keys",
    );
}

#[test]
fn a_change_of_passphrase_that_fails_says_to_keep_both() {
    let pool = encrypted(3, "");
    pool.take_away(&[0, 1]);
    let line = "key change POOL --key-file first --new-key-file second";
    pool.refuses(1, line, "keep both");
}

#[test]
fn a_key_on_standard_input_is_read_once() {
    let pool = encrypted(3, "");
    let key = fs::File::open(pool.path("first")).unwrap();
    let output = pool
        .command("job cancel POOL --key-file -")
        .stdin(key)
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", printed(&output));
}

#[test]
fn keys_are_added_changed_and_removed_without_rewriting_data() {
    let mut pool = encrypted(3, "");
    pool.mount(" --key-file first");
    files::write(&pool.mnt.join("file"), 1, MIB);
    let shards = files::tree(&pool.disk(0).join("shards"));
    pool.ok("key add POOL --key-file first --new-key-file second");
    pool.refuses(
        1,
        "key add POOL --key-file first --new-key-file second",
        "key 3 already",
    );
    pool.kill();
    pool.ok("key change POOL --key-file first --new-key-file third");
    pool.refuses(1, "check POOL --key-file first", "no key");
    pool.ok("key remove POOL --key-file third");
    let keys = pool.json(0, "key list POOL")["keys"].clone();
    assert_eq!(
        [0, 1].map(|at| json!([keys[at]["id"], keys[at]["kind"]])),
        [json!([2, "recovery"]), json!([3, "passphrase"])]
    );

    shell(pool.folder.path(), "tr 'a-f-' 'A-F ' <recovery >copied");
    pool.ok("key change POOL --key-file copied --new-key-file first");
    pool.ok("key remove POOL 2 --key-file recovery");
    pool.ok("key remove POOL 5 --key-file second");
    pool.refuses(1, "key remove POOL --key-file second", "last key");
    assert!(files::tree(&pool.disk(0).join("shards")) == shards);
    pool.mount(" --key-file second");
    files::verify(&pool.mnt.join("file"), 1, MIB);
}

#[test]
fn the_key_comes_from_a_pipe_a_file_a_command_a_credential_or_the_password_agent() {
    let pool = encrypted(2, "");
    let mut mount = pool
        .command("mount POOL mnt --key-file /dev/stdin")
        .stdin(Stdio::piped())
        .spawn()
        .unwrap();
    mount.stdin.take().unwrap().write_all(b"one").unwrap();
    assert!(mount.wait().unwrap().success());
    pool.ok("unmount POOL");

    shell(
        pool.folder.path(),
        "mkdir credentials bin; cp first credentials/regenfs-key",
    );
    let agent = pool.path("bin/systemd-ask-password");
    shell(
        pool.folder.path(),
        "printf '#!/bin/sh\\ncase \"$*\" in *Wrong*) echo one;; *) echo two;; esac\\n' >bin/systemd-ask-password",
    );
    fs::set_permissions(agent, fs::Permissions::from_mode(0o755)).unwrap();
    for variables in [
        &[("CREDENTIALS_DIRECTORY", pool.path("credentials"))][..],
        &[("SYSTEMD_EXEC_PID", "1".into()), ("PATH", pool.path("bin"))],
    ] {
        let output = pool
            .command("check POOL")
            .envs(variables.iter().cloned())
            .output()
            .unwrap();
        assert!(output.status.success(), "{}", printed(&output));
    }
    let bare = fs::read(pool.path("tank.toml")).unwrap();
    for (line, code) in [
        ("key_file = \"first\"", 0),
        ("key_command = [\"echo\", \"one\"]", 0),
        ("key_command = [\"sh\", \"-c\", \"echo one; false\"]", 1),
        ("key_file = \"absent\"", 1),
    ] {
        fs::write(pool.path("tank.toml"), &bare).unwrap();
        pool.set(line);
        pool.exits(code, "check POOL");
        pool.ok("status POOL");
    }
}

/// Runs a command on a terminal, and types an answer at each prompt. Returns its exit code and what
/// the terminal showed, whose modes must be as they were.
fn typed(pool: &Pool, line: &str, answers: &[&[u8]]) -> (i32, String) {
    let command = format!(
        "trap : INT; modes=$(stty -g); {} {}; code=$?; [ $modes = $(stty -g) ] && exit $code; exit 99",
        pool.binary.display(),
        line.replace("POOL", "tank.toml")
    );
    let mut script = Command::new("timeout")
        .args(["60", "script", "-qec", &command, "/dev/null"])
        .env("SHELL", "/bin/sh")
        .current_dir(pool.folder.path())
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let (mut keyboard, mut screen) = (script.stdin.take().unwrap(), script.stdout.take().unwrap());
    let (mut answers, mut shown, mut byte) = (answers.iter(), String::new(), [0]);
    while screen.read(&mut byte).unwrap() == 1 {
        shown.push(byte[0].into());
        let prompts = ["assphrase: ", "again: ", "pool tank: "];
        if prompts.iter().any(|it| shown.ends_with(it)) {
            keyboard
                .write_all(answers.next().unwrap_or(&&b"\r"[..]))
                .unwrap();
        }
    }
    (script.wait().unwrap().code().unwrap(), shown)
}

const CREATE: &str = "create POOL a b --index index --encrypt";
const OPEN: &str = "snapshot list POOL";
/// Two Russian words in KOI8-R.
const PASSWORD: &[u8] = b"\xd0\xc1\xd2\xcf\xcc\xd8\r";
const APPLE: &[u8] = b"\xd1\xc2\xcc\xcf\xcb\xcf\r";

#[test]
#[ignore = "needs script"]
fn a_terminal_is_asked_for_the_passphrase_and_does_not_show_it() {
    for flag in ["", "--key-file -"] {
        let mut pool = Pool::blank();
        let create = format!("{CREATE} {flag}");
        assert_eq!(typed(&pool, &create, &[b"hush\r", b"rush\r"]).0, 1);
        assert_eq!(typed(&pool, &create, &[b"hu\x03"]).0, 130);
        let (code, created) = typed(&pool, &create, &[b"hush\r", b"hux\x7fsh\r"]);
        assert!(code == 0 && !created.contains("hush"), "{created}");
        let answers = [&b"wrong\r"[..], b"hush\r"];
        let answers = &answers[usize::from(!flag.is_empty())..];
        let (code, shown) = typed(&pool, &format!("mount POOL mnt {flag}"), answers);
        assert!(code == 0 && !shown.contains("hush"), "{shown}");
        assert_eq!(shown.contains("Wrong."), flag.is_empty());
        pool.find_daemon();
        pool.unmount();
    }
}

#[test]
#[ignore = "needs script"]
fn on_a_terminal_that_is_not_utf8_only_the_same_word_opens_the_pool() {
    let pool = Pool::blank();
    let (code, shown) = typed(&pool, CREATE, &[PASSWORD, PASSWORD]);
    assert_eq!(code, 0, "{shown}");
    assert_eq!(typed(&pool, OPEN, &[APPLE]).0, 1);
    assert_eq!(typed(&pool, OPEN, &[PASSWORD]).0, 0);
    assert!(shown.contains("same encoding"), "{shown}");
}

/// `tests/stored/passphrases.py` says what each key was made from.
#[test]
#[ignore = "needs script"]
fn the_keys_of_release_0_1_0_open_with_what_made_them() {
    let pool = Pool::blank();
    let archive = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/stored/passphrases/rs.tar.gz"
    );
    shell(pool.folder.path(), &format!("tar -xpzf '{archive}'"));
    pool.ok("import POOL d0 d1 --index index");
    for name in ["editor", "binary", "recovery"] {
        pool.ok(&format!("{OPEN} --key-file {name}.key"));
    }
    assert_eq!(typed(&pool, OPEN, &[b"a\tb\x1b[Dc\r"]).0, 0);
    let pasted = b"two\rlines\r\x04";
    assert_eq!(
        typed(&pool, &format!("{OPEN} --key-file -"), &[pasted]).0,
        0
    );

    let (code, shown) = typed(&pool, "key change POOL", &[PASSWORD; 3]);
    assert!(code == 0 && shown.contains("other words open"), "{shown}");
    assert_eq!(typed(&pool, OPEN, &[APPLE]).0, 1);
}

#[test]
fn the_words_of_a_key_file_and_the_printed_recovery_key_open_the_pool() {
    let mut pool = Pool::blank();
    let write = |name: &str, bytes: &[u8]| fs::write(pool.path(name), bytes).unwrap();
    write(
        "saved",
        "\u{feff}gru\u{308}ne A\u{308}pfel\r\n\r\n".as_bytes(),
    );
    write("words", "grüne Äpfel".as_bytes());
    write("blank", b"\xef\xbb\xbf\n\n");
    write("binary", b"\xff\0\r\n\r\n");
    write("shorter", b"\xff\0\r\n");
    pool.refuses(1, &format!("{CREATE} --key-file blank"), "empty");
    write(
        "printed",
        pool.ok(&format!("{CREATE} --key-file saved")).as_bytes(),
    );
    for name in ["saved", "words", "printed"] {
        pool.ok(&format!("{OPEN} --key-file {name}"));
    }
    let said = pool.ok("key change POOL --key-file words --new-key-file binary");
    assert!(said.contains("keep an exact copy"), "{said}");
    // The daemon gets the key from `mount`, and must drop no further line end.
    pool.mount_exits(1, " --key-file shorter");
    pool.mount(" --key-file binary");
}

#[test]
fn a_pool_is_imported_scrubbed_and_rebuilt_without_its_key() {
    let mut pool = encrypted(6, "");
    pool.mount(" --key-file first");
    let expected = files::fill(&pool, 20 * MIB);
    pool.ok("snapshot create POOL a");
    shell(&pool.mnt, "rm -r folder1");
    pool.ok("sync POOL");
    pool.kill();
    shell(pool.folder.path(), "rm -r index tank.toml");
    pool.ok("import POOL d0 d1 d2 d3 d4 d5 --index index");
    assert!(pool.status()["encrypted"] == true && pool.status()["snapshot_count"].is_null());
    pool.rot_and_scrub(1);
    let rebuilt = pool.replace(&[2], "");
    let read = rebuilt["bytes_read"].as_f64().unwrap() / rebuilt["bytes_rebuilt"].as_f64().unwrap();
    println!("{read:.3} bytes read per byte rebuilt");
    assert!(read <= 2.6);
    pool.ok("disk add POOL d6");
    pool.destroy(&[3]);
    pool.ok("rebuild POOL");
    pool.take_away(&[0, 4]);
    pool.mount(" --key-file recovery");
    files::assert_tree(&pool.mnt.join(".snapshots/a"), &expected);
}

#[test]
fn no_content_name_attribute_or_target_reaches_a_disk_the_index_or_the_log() {
    let leaks = ["", "--encrypt --key-file key", SEALED].map(|arguments| {
        let mut pool = Pool::blank();
        fs::write(pool.path("key"), "MARKEDkey").unwrap();
        pool = pool.on(["d0", "d1", "d2"].map(String::from).into(), arguments);
        let key = if arguments.is_empty() {
            ""
        } else {
            " --key-file key"
        };
        for round in 0..2 {
            pool.mount(key);
            let folder = pool.mnt.join(format!("MARKEDfolder{round}"));
            fs::create_dir(&folder).unwrap();
            for (number, length) in [10, 3000, 200_000]
                .into_iter()
                .cycle()
                .take(12)
                .chain([5 * MIB])
                .enumerate()
            {
                let (path, mut bytes) = (
                    folder.join(format!("MARKEDname{number}")),
                    files::bytes(number as u64, length),
                );
                bytes
                    .chunks_exact_mut(10)
                    .step_by(50)
                    .for_each(|it| it.copy_from_slice(b"MARKEDdata"));
                fs::write(&path, bytes).unwrap();
                rustix::fs::setxattr(
                    &path,
                    "user.MARKEDattribute",
                    b"MARKEDvalue",
                    rustix::fs::XattrFlags::empty(),
                )
                .unwrap();
            }
            shell(
                &folder,
                "ln -s MARKEDtarget link; echo MARKEDdata >synced; sync synced",
            );
            pool.ok(&format!("snapshot create POOL MARKEDsnapshot{round}"));
            shell(
                &folder,
                "rm MARKEDname1 link; mv MARKEDname2 MARKEDname99; sync .",
            );
            pool.ok("compact POOL");
            shell(&folder, "echo MARKEDdata >last; sync last");
            pool.kill();
        }
        let places = ["d0", "d1", "d2", "index"]
            .into_iter()
            .flat_map(|it| files::below(&pool.path(it)));
        let mut found = BTreeSet::new();
        for bytes in places
            .filter(|it| it.is_file() && !it.ends_with("ballast"))
            .map(|it| fs::read(it).unwrap())
        {
            let marks = bytes
                .windows(9)
                .filter(|it| it[0] == b'M' && it.starts_with(b"MARKED"));
            found.extend(marks.map(|it| String::from_utf8_lossy(&it[6..]).into_owned()));
        }
        found
    });
    assert!(
        ["dat", "nam", "att", "val", "tar", "sna"]
            .iter()
            .all(|it| leaks[0].contains(*it))
    );
    assert_eq!(leaks[1..], [BTreeSet::new(), BTreeSet::new()]);
}

#[test]
fn the_log_of_a_salvage_has_no_names() {
    let mut pool = Pool::mounted(3, SEALED);
    let parts = |pool: &Pool| -> Vec<_> {
        (0..3)
            .flat_map(|disk| pool.files_on(disk, "checkpoint"))
            .collect()
    };
    fs::write(pool.mnt.join("MARKED"), "").unwrap();
    pool.remount();
    let early = parts(&pool);
    fs::rename(pool.mnt.join("MARKED"), pool.mnt.join("other")).unwrap();
    pool.remount();
    fs::remove_file(pool.mnt.join("other")).unwrap();
    pool.ok("sync POOL");
    pool.kill();
    // Without the rename, the first name outlives its inode.
    let late = parts(&pool).into_iter().filter(|it| !early.contains(it));
    late.for_each(|part| flip_byte(&part, 20));
    fs::remove_dir_all(pool.path("index")).unwrap();
    let said = pool.mount("accept_loss") + &pool.log();
    assert!(
        said.contains("an entry for inode") && !said.contains("MARKED"),
        "{said}"
    );
}

/// With one key and nonce for both, the two ciphertexts would differ just as the two files do.
#[test]
fn disks_that_are_all_rolled_back_do_not_encrypt_alike_again() {
    let mut pool = encrypted(2, "");
    shell(pool.folder.path(), "mkdir old; cp -a d0 d1 old");
    let mut live = |byte: u8| {
        shell(pool.folder.path(), "rm -r d0 d1 index; cp -a old/* .");
        pool.mount(" --key-file first");
        fs::write(pool.mnt.join("large"), vec![byte; MIB / 4]).unwrap();
        pool.ok("sync POOL");
        fs::write(pool.mnt.join("small"), vec![byte; 5000]).unwrap();
        pool.unmount();
        let all = [pool.shards(0), pool.files_on(0, "checkpoint")].concat();
        let epoch = all[0].file_name().unwrap().as_encoded_bytes()[..8].to_vec();
        // What the key stream would be, where the bytes are a file's.
        let bytes: Vec<u8> = all
            .iter()
            .flat_map(|path| fs::read(path).unwrap())
            .map(|it| it ^ byte)
            .collect();
        let windows: BTreeSet<[u8; 32]> =
            bytes.windows(32).map(|it| it.try_into().unwrap()).collect();
        (epoch, windows)
    };
    let (first, second) = (live(1), live(2));
    assert_eq!(first.0, second.0, "the epochs should repeat");
    assert!(first.1.len() > MIB / 4 && first.1.is_disjoint(&second.1));
}
