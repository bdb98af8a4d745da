//! The shard files of one disk that short reads have used lately, kept open for the next.

use std::fs::File;
use std::sync::Arc;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

const MAX_FILES: usize = 256;

#[derive(Default)]
pub(super) struct OpenFiles {
    /// Each with whether it was used since the last sweep.
    files: Mutex<FxHashMap<String, (Arc<File>, bool)>>,
}

impl OpenFiles {
    pub(super) fn get(&self, name: &str) -> Option<Arc<File>> {
        let mut files = self.files.lock();
        let (file, was_used) = files.get_mut(name)?;
        *was_used = true;
        Some(file.clone())
    }

    /// It is closed at once if there is no room.
    pub(super) fn keep(&self, name: &str, file: File) {
        let mut files = self.files.lock();
        if files.len() < super::afford_descriptors(MAX_FILES) {
            files.insert(name.to_owned(), (Arc::new(file), true));
        }
    }

    pub(super) fn forget(&self, name: &str) {
        // Closed outside the lock, since that may wait for the drive.
        let _closing = self.files.lock().remove(name);
    }

    /// Closes those that were not used since the last call.
    pub(super) fn sweep(&self) {
        let _closing: Vec<(String, (Arc<File>, bool))> = self
            .files
            .lock()
            .extract_if(|_, (_, was_used)| !std::mem::take(was_used))
            .collect();
    }
}
