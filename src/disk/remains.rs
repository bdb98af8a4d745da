//! What is left of a process that has exited or was killed while a thread of it hangs in a disk.
//!
//! It runs no more code, but that thread's one call may still land. And until then it keeps all its
//! files open: its locks, its socket and its connection to the kernel.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use super::entries;

pub(crate) struct Remains {
    /// Their folders in `/proc`.
    threads: Vec<PathBuf>,
}

fn text_of(path: PathBuf) -> String {
    fs::read_to_string(path).unwrap_or_default()
}

impl Remains {
    /// `None` for a process that lives, is gone, or is out of sight.
    pub(crate) fn of(pid: u32) -> Option<Remains> {
        let has_ended = |folder: &PathBuf| text_of(folder.join("status")).contains("\nState:\tZ");
        let process = Some(PathBuf::from(format!("/proc/{pid}"))).filter(has_ended)?;
        let threads: Vec<PathBuf> = entries(&process.join("task"))
            .filter(|it| !has_ended(it))
            .collect();
        (!threads.is_empty()).then_some(Remains { threads })
    }

    pub(super) fn has_thread(&self, name: &str) -> bool {
        self.threads
            .iter()
            .any(|it| text_of(it.join("comm")).trim_end() == name)
    }

    pub(super) fn has_locked(&self, file: &File) -> bool {
        let Ok(path) = fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd())) else {
            return false;
        };
        self.threads.iter().any(|thread| {
            entries(&thread.join("fd"))
                .filter(|link| link.read_link().is_ok_and(|it| it == path))
                .filter_map(|link| Some(thread.join("fdinfo").join(link.file_name()?)))
                .any(|info| text_of(info).contains("FLOCK"))
        })
    }
}
