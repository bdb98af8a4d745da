//! The kinds of work. When the clock stops the client is killed, and a new one must find it all.

use std::fs::File;
use std::io::{Read, Write};

use tempfile::TempDir;

use crate::clients::Client;
use crate::common::seconds;
use crate::harness::{MIB, files, shell};

pub struct Archive {
    folder: TempDir,
    file_count: usize,
}

impl Archive {
    pub fn new(copies: usize) -> Archive {
        let (folder, project) = (tempfile::tempdir().unwrap(), env!("CARGO_MANIFEST_DIR"));
        shell(
            folder.path(),
            &format!(
                "mkdir tree; for copy in $(seq {copies}); do cp -rL '{project}/src' tree/$copy; done
                 tar -cf tree.tar tree"
            ),
        );
        let paths = files::below(&folder.path().join("tree"));
        let file_count = paths.iter().filter(|path| path.is_file()).count();
        Archive { folder, file_count }
    }
}

/// Returns the MB/s of writing, the same by what `stored_bytes` then counts, and those of reading.
pub fn stream(client: &mut dyn Client, bytes: &[u8], stored_bytes: impl Fn() -> u64) -> Vec<f64> {
    let path = client.root().join("stream");
    rustix::fs::sync();
    let writing = seconds(|| {
        let mut file = File::create_new(&path).unwrap();
        bytes
            .chunks(MIB)
            .for_each(|block| file.write_all(block).unwrap());
        file.sync_all().unwrap();
        drop(file);
        client.make_durable();
    });
    client.start_afresh();
    let stored = stored_bytes() as f64;
    rustix::fs::sync();
    let reading = seconds(|| {
        let (mut file, mut found) = (File::open(&path).unwrap(), vec![0; MIB]);
        for block in bytes.chunks(MIB) {
            file.read_exact(&mut found).unwrap();
            assert!(found == block);
        }
    });
    let length = bytes.len() as f64;
    [length / writing, stored / writing, length / reading]
        .map(|rate| rate / 1e6)
        .into()
}

/// Returns the files in a second. Owners and modes are left out, since rclone keeps neither.
pub fn untar(client: &mut dyn Client, archive: &Archive) -> f64 {
    let (home, root) = (archive.folder.path(), client.root().display().to_string());
    let time = seconds(|| {
        shell(
            home,
            &format!("tar -xf tree.tar --no-same-owner --no-same-permissions -C '{root}'"),
        );
        client.make_durable();
    });
    client.start_afresh();
    shell(home, &format!("diff -rq tree '{root}/tree'"));
    archive.file_count as f64 / time
}
