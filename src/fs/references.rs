//! Counts who holds each inode: the kernel, once for each look-up, and every open handle.
//!
//! The kernel may hold millions. Inode numbers are dense and counts are small, so each takes about
//! a byte.

use rustc_hash::FxHashMap;

use crate::meta::Ino;

const GROUP: u64 = 64;

#[derive(Default)]
pub(super) struct References {
    groups: FxHashMap<u64, [u8; GROUP as usize]>,
    /// The counts whose byte is at its highest.
    large: FxHashMap<Ino, u64>,
}

impl References {
    pub(super) fn add(&mut self, ino: Ino) {
        self.change(ino, |count| count + 1);
    }

    /// Returns whether none is left.
    pub(super) fn remove(&mut self, ino: Ino, dropped: u64) -> bool {
        self.change(ino, |count| count.saturating_sub(dropped)) == 0
    }

    fn change(&mut self, ino: Ino, change: impl FnOnce(u64) -> u64) -> u64 {
        let group = self.groups.entry(ino.0 / GROUP).or_insert([0; _]);
        let byte = &mut group[(ino.0 % GROUP) as usize];
        let count = change(self.large.remove(&ino).unwrap_or((*byte).into()));
        *byte = count.try_into().unwrap_or(u8::MAX);
        if *byte == u8::MAX {
            self.large.insert(ino, count);
        } else if *group == [0; _] {
            self.groups.remove(&(ino.0 / GROUP));
        }
        count
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_of_any_size_return_to_nothing() {
        let mut references = References::default();
        for count in [1, 254, 255, 256, 70_000] {
            (0..count).for_each(|_| references.add(Ino(count)));
        }
        for count in [1, 254, 255, 256, 70_000] {
            assert!(!references.remove(Ino(count), count - 1));
            assert!(references.remove(Ino(count), 1));
        }
        assert!(references.groups.is_empty() && references.large.is_empty());
    }
}
