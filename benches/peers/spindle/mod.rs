//! Modelled spinning disks, as files for loop devices to stand on.

mod mechanism;
mod server;

use std::path::{Path, PathBuf};
use std::process::{Child, Command};

pub use mechanism::Counts;

use crate::common::harness::wait_until;

const FLAG: &str = "--spindle";

/// Returns false at once unless this process was started to serve a disk.
pub fn serve_if_asked() -> bool {
    let words: Vec<String> = std::env::args().skip(1).collect();
    let [flag, point, mib] = &words[..] else {
        return false;
    };
    (flag == FLAG)
        .then(|| server::serve(point.as_ref(), mib.parse::<usize>().unwrap() << 20))
        .is_some()
}

pub struct Spindle {
    point: PathBuf,
    server: Child,
}

impl Spindle {
    pub fn start(point: &Path, mib: usize) -> Spindle {
        std::fs::create_dir(point).unwrap();
        let mut command = Command::new("/proc/self/exe");
        let server = command
            .arg(FLAG)
            .arg(point)
            .arg(mib.to_string())
            .spawn()
            .unwrap();
        let spindle = Spindle {
            point: point.to_owned(),
            server,
        };
        wait_until("the disk is served", || spindle.image().exists());
        spindle
    }

    pub fn image(&self) -> PathBuf {
        self.point.join("disk")
    }

    /// Also empties its cache of reads.
    pub fn counts(&self) -> Counts {
        let (file, mut text) = (
            std::fs::File::open(self.point.join("counts")).unwrap(),
            [0; 1000],
        );
        let length = rustix::io::read(file, &mut text).unwrap();
        serde_json::from_slice(&text[..length]).unwrap()
    }
}

impl Drop for Spindle {
    /// The server ends when its loop device has let go.
    fn drop(&mut self) {
        let _ = rustix::mount::unmount(&self.point, rustix::mount::UnmountFlags::DETACH);
        let _ = self.server.wait();
    }
}
