//! What compression and encryption cost and save, on six loop devices for each filesystem.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::common::harness::lab::Lab;
use crate::common::harness::{MIB, Pool, files, scale, shell};
use crate::common::{drop_caches, drop_caches_and_warm_memory, median, read_in_order, seconds};

const STREAM_BYTES: usize = 512 * MIB;
const BLOCK_BYTES: usize = 16 * MIB;
const SMALL_READS: usize = 4000;
const DEVICES: [usize; 6] = [1024; 6];

/// The pool goes before its devices.
struct Subject {
    pool: Pool,
    _lab: Lab,
}

impl Subject {
    fn new(arguments: &str) -> Subject {
        let (lab, key) = (Lab::new(&DEVICES), tempfile::NamedTempFile::new().unwrap());
        fs::write(&key, "open sesame").unwrap();
        let key = if arguments.contains("--encrypt") {
            format!(" --key-file {}", key.path().display())
        } else {
            String::new()
        };
        let mut pool = lab.pool(&format!("{arguments}{key}"));
        pool.mount(&format!("spinning_disks=false{key}"));
        Subject { pool, _lab: lab }
    }
}

struct Btrfs {
    lab: Lab,
}

impl Btrfs {
    fn new() -> Btrfs {
        let lab = Lab::inside(&std::env::temp_dir(), &DEVICES);
        let devices: Vec<String> = lab.devices.iter().map(|it| it.path()).collect();
        let script = format!(
            "mkfs.btrfs -q -d raid6 -m raid1c3 {} >/dev/null 2>&1; mount -o compress=zstd:1 {} .",
            devices.join(" "),
            devices[0]
        );
        shell(&lab.devices[0].point, &script);
        Btrfs { lab }
    }

    fn root(&self) -> &Path {
        &self.lab.devices[0].point
    }

    /// Of data and of metadata, before parity and copies.
    fn used_bytes(&self) -> u64 {
        let script =
            "sync -f .; btrfs filesystem df -b . | grep -E '^(Data|Metadata)' | sed 's/.*used=//'";
        shell(self.root(), script)
            .lines()
            .map(|line| line.parse::<u64>().unwrap())
            .sum()
    }
}

/// MB/s, into a file that takes the place of the last.
fn write(root: &Path, block: &[u8]) -> f64 {
    let _ = fs::remove_file(root.join("stream"));
    drop_caches_and_warm_memory();
    let (file, written) = (
        File::create_new(root.join("stream")).unwrap(),
        STREAM_BYTES as f64,
    );
    written
        / 1e6
        / seconds(|| {
            block
                .chunks(MIB)
                .cycle()
                .take(STREAM_BYTES / MIB)
                .for_each(|part| std::io::Write::write_all(&mut &file, part).unwrap());
            file.sync_all().unwrap();
        })
}

/// Each subject's median of each figure. They take turns in every round.
fn medians<const N: usize, const M: usize>(
    roots: [&Path; N],
    measure: impl Fn(&Path) -> [f64; M],
) -> [[f64; M]; N] {
    let rounds: Vec<[[f64; M]; N]> = (0..scale("ROUNDS", 5))
        .map(|_| roots.map(&measure))
        .collect();
    std::array::from_fn(|root| {
        std::array::from_fn(|at| median(rounds.iter().map(|it| it[root][at]).collect()))
    })
}

/// `TREE` names the source tree, whose first 16 MiB are the text.
pub fn compression() {
    let tree = PathBuf::from(std::env::var("TREE").unwrap_or("/usr/include".to_owned()));
    let (plain, ours, btrfs) = (
        Subject::new(""),
        Subject::new("--compress zstd"),
        Btrfs::new(),
    );
    let (copy, empty) = (
        format!("cp -a '{}' tree", tree.display()),
        btrfs.used_bytes(),
    );
    for root in [&ours.pool.mnt, btrfs.root()] {
        shell(root, &copy);
    }
    ours.pool.ok("compact POOL");
    let records = ours
        .pool
        .holders("checkpoint")
        .iter()
        .map(|disk| ours.pool.files_on(*disk, "checkpoint"))
        .map(|parts| {
            parts
                .iter()
                .map(|it| it.metadata().unwrap().len())
                .sum::<u64>()
        })
        .sum::<u64>()
        / 4;
    let (used, theirs) = (
        ours.pool.shard_bytes() * 2 / 3 + records,
        btrfs.used_bytes() - empty,
    );
    println!(
        "  a tree with its metadata, before parity: {} KiB at a ratio of {}, btrfs {} KiB, {:.2} of that",
        used >> 10,
        ours.pool.status()["compression_ratio"],
        theirs >> 10,
        used as f64 / theirs as f64
    );
    let all = files::below(&tree).into_iter().filter(|it| it.is_file());
    let text: Vec<u8> = all
        .flat_map(|it| fs::read(it).unwrap())
        .take(BLOCK_BYTES)
        .collect();
    assert_eq!(text.len(), BLOCK_BYTES, "the tree is too small");
    let [[own], [other]] = medians([&ours.pool.mnt, btrfs.root()], |root| [write(root, &text)]);
    println!(
        "  writing text: {own:.0} MB/s, btrfs {other:.0}, {:.2} of that",
        own / other
    );

    let (noise, roots) = (
        files::bytes(1, BLOCK_BYTES),
        [&*ours.pool.mnt, &plain.pool.mnt],
    );
    shell(roots[0], "rm -r tree");
    let [[own], [other]] = medians(roots, |root| [write(root, &noise)]);
    let [own_bytes, other_bytes] =
        [&ours, &plain].map(|it| (it.pool.ok("compact POOL"), it.pool.shard_bytes()).1);
    println!(
        "  writing noise: {own:.0} MB/s, without compression {other:.0}, {:.2} of that, in {:.4} of the room",
        own / other,
        own_bytes as f64 / other_bytes as f64
    );
}

fn small_reads(path: &Path) -> f64 {
    drop_caches();
    let (file, mut random) = (File::open(path).unwrap(), fastrand::Rng::with_seed(1));
    let mut read = |_| {
        file.read_exact_at(
            &mut [0; 4096],
            4096 * random.u64(..STREAM_BYTES as u64 / 4096),
        )
        .unwrap()
    };
    SMALL_READS as f64 / seconds(|| (0..SMALL_READS).for_each(&mut read))
}

pub fn encryption() {
    let ([plain, encrypted], noise) = (
        ["", "--encrypt"].map(Subject::new),
        files::bytes(1, BLOCK_BYTES),
    );
    let [own, other] = medians([&encrypted.pool.mnt, &plain.pool.mnt], |root| {
        [
            write(root, &noise),
            read_in_order(&root.join("stream")),
            small_reads(&root.join("stream")),
        ]
    });
    for (at, name) in ["write, MB/s", "cold read, MB/s", "cold 4 KiB reads, /s"]
        .into_iter()
        .enumerate()
    {
        println!(
            "  {name:22} {:6.0}, plain {:6.0}, {:.2} of that",
            own[at],
            other[at],
            own[at] / other[at]
        );
    }
}
