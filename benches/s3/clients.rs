//! Filesystems on a prefix of the bucket. The peers keep one copy, and regenfs adds its parity.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::mount::UnmountFlags;
use tempfile::TempDir;

use crate::harness::{Pool, shell, wait_until};
use crate::stores::endpoint::Endpoint;
use crate::stores::{self, BUCKET, KEY_ID, Process, SECRET, UNCACHED};

/// Where rclone answers questions about its uploads.
const CONTROL: &str = "127.0.0.1:5572";

pub trait Client {
    fn root(&self) -> &Path;
    /// Returns once the store has all files that were closed.
    fn make_durable(&self);
    /// Kills the client, deletes all that it keeps on this machine, and mounts again.
    fn start_afresh(&mut self);
}

pub struct Regenfs(Pool);

impl Regenfs {
    pub fn new(store: Endpoint, prefix: &str) -> Regenfs {
        Regenfs(stores::mounted(
            store.disks(prefix.trim_end_matches('/'), 6),
            "",
        ))
    }
}

impl Client for Regenfs {
    fn root(&self) -> &Path {
        &self.0.mnt
    }

    fn make_durable(&self) {
        self.0.ok("sync POOL");
    }

    fn start_afresh(&mut self) {
        self.0.kill();
        fs::remove_dir_all(self.0.path("index")).unwrap();
        self.0.mount(UNCACHED);
        self.0.wait_for_health("healthy");
    }
}

/// `s3fs` and `rclone` upload a file before `close` returns. `rclone-cached` writes it to the local
/// disk, and uploads many at a time behind the user's back.
pub struct Peer {
    line: String,
    uploads_later: bool,
    process: Option<Process>,
    mnt: PathBuf,
    folder: TempDir,
}

impl Peer {
    pub fn new(name: &str, store: Endpoint, prefix: &str) -> Peer {
        let rclone = format!(
            "rclone mount :s3:{BUCKET}/{prefix} mnt --config /dev/null --cache-dir cache
             --s3-provider SeaweedFS --s3-endpoint {store} --s3-region us-east-1 --s3-no-check-bucket
             --s3-access-key-id {KEY_ID} --s3-secret-access-key {SECRET}"
        );
        let line = match name {
            "rclone" => rclone,
            "rclone-cached" => format!(
                "{rclone} --vfs-cache-mode writes --vfs-write-back 10ms --transfers 16
                 --rc --rc-addr {CONTROL}"
            ),
            _ => {
                // It mounts only a folder that is there.
                store.request("PUT", &format!("/{prefix}"));
                format!(
                    "env AWSACCESSKEYID={KEY_ID} AWSSECRETACCESSKEY={SECRET}
                     s3fs {BUCKET}:/{prefix} mnt -f -o url={store},use_path_request_style"
                )
            }
        };
        let folder = tempfile::tempdir().unwrap();
        let mut peer = Peer {
            line,
            uploads_later: name == "rclone-cached",
            process: None,
            mnt: folder.path().join("mnt"),
            folder,
        };
        fs::create_dir(&peer.mnt).unwrap();
        peer.start_afresh();
        peer
    }

    fn kill(&mut self) {
        self.process = None;
        let _ = rustix::mount::unmount(&self.mnt, UnmountFlags::DETACH);
    }

    fn is_uploading(&self) -> bool {
        let ask = format!("curl -q -fsS --noproxy '*' -X POST http://{CONTROL}/vfs/stats");
        let stats: serde_json::Value = serde_json::from_str(&shell(Path::new("/"), &ask)).unwrap();
        let count = |name: &str| stats["diskCache"][name].as_u64().unwrap();
        count("uploadsQueued") + count("uploadsInProgress") > 0
    }
}

impl Client for Peer {
    fn root(&self) -> &Path {
        &self.mnt
    }

    /// Asks twice, as rclone queues a file only when the kernel releases it, just after `close`.
    fn make_durable(&self) {
        while self.uploads_later && (0..2).any(|_| self.is_uploading()) {
            std::thread::sleep(Duration::from_millis(30));
        }
    }

    fn start_afresh(&mut self) {
        self.kill();
        let home = self.folder.path();
        let _ = fs::remove_dir_all(home.join("cache"));
        let mut process = Process::start(home, self.line.split_whitespace());
        let device = |path: &Path| path.metadata().unwrap().dev();
        wait_until("the peer has mounted", || {
            process.assert_running(home);
            device(&self.mnt) != device(home)
        });
        self.process = Some(process);
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.kill();
    }
}
