//! Notices that many files are being read one after the other, as by `tar`, `cp` or `rsync`, and
//! says what to read ahead across them.
//!
//! Such a program follows either a directory's listing, which is by hash, or some order of its own,
//! which often is the one that the files were written in. Files that were written together lie
//! together in a stripe, so a small one is read with its neighbours.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use rustc_hash::FxHashMap;

use crate::meta::{Extent, Ino};
use crate::stripe::StripeId;

/// The latest entries that were listed are remembered.
const MAX_LISTED_FILES: usize = 1 << 15;
/// A walk may pass over a few, which it does not want or has in its cache.
const MAX_SKIPPED_FILES: u64 = 8;
const MAX_FILES_AHEAD: u64 = 64;
/// A shorter extent is not worth a seek of its own.
pub(super) const SMALL_BYTES: u32 = 256 << 10;
/// Each byte that a walk reads earns it this many of others, more at first and then fewer.
const EARNINGS: [u64; 2] = [128, 8];
const START_BYTES: u64 = 1 << 20;
const MAX_CREDIT_BYTES: u64 = 256 << 20;
/// A walk that pauses for this long is over.
const PAUSE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Walks {
    /// Files in the order in which they were listed. The first has the number `first`.
    listed: VecDeque<Ino>,
    first: u64,
    numbers: FxHashMap<Ino, u64>,
    /// The numbers of the last files that were read to their end, each with how far its walk is
    /// read ahead.
    finished: VecDeque<(u64, u64)>,
    stripes: BTreeMap<StripeId, Visits>,
    walked_bytes: u64,
    /// What may still be read on the guess that a neighbour is wanted.
    credit_bytes: u64,
    read_at: Duration,
}

#[derive(Default)]
struct Visits {
    walked_bytes: u64,
    /// Where the last file ended that was read to its end.
    file_end: Option<usize>,
    ahead_until: usize,
}

/// What to read ahead as a file is begun.
#[derive(Default)]
pub(super) struct Lead {
    pub is_walk: bool,
    /// The next ones of its listing, each with its number there.
    pub files: Vec<(u64, Ino)>,
    /// What follows it in its stripe.
    pub following: Option<Range<usize>>,
}

impl Walks {
    pub(super) fn note_listed(&mut self, files: impl Iterator<Item = Ino>) {
        for ino in files {
            self.numbers
                .insert(ino, self.first + self.listed.len() as u64);
            self.listed.push_back(ino);
            if self.listed.len() > MAX_LISTED_FILES
                && let Some(oldest) = self.listed.pop_front()
            {
                if self.numbers.get(&oldest) == Some(&self.first) {
                    self.numbers.remove(&oldest);
                }
                self.first += 1;
            }
        }
    }

    /// The place in `finished` of the file that this one follows.
    fn predecessor(&self, number: u64) -> Option<usize> {
        self.finished
            .iter()
            .rposition(|(other, _)| (other + 1..=other + MAX_SKIPPED_FILES).contains(&number))
    }

    /// `first` is the file's first extent, as far as it is being read.
    pub(super) fn note_begun(
        &mut self,
        ino: Ino,
        first: &Extent,
        size: u64,
        now: Duration,
    ) -> Lead {
        if now > std::mem::replace(&mut self.read_at, now) + PAUSE
            || self.stripes.len() > MAX_LISTED_FILES
        {
            (self.stripes, self.walked_bytes, self.credit_bytes) = (BTreeMap::new(), 0, 0);
        }
        let mut lead = Lead::default();
        if let Some(&number) = self.numbers.get(&ino)
            && let Some(at) = self.predecessor(number)
        {
            let ahead = self.finished[at].1.max(number + 1)..number + 1 + MAX_FILES_AHEAD;
            lead.files.extend(ahead.map_while(|it| {
                Some((it, *self.listed.get(it.checked_sub(self.first)? as usize)?))
            }));
            lead.is_walk = true;
        }
        let (visits, start) = (
            self.stripes.entry(first.stripe).or_default(),
            first.stripe_offset as usize,
        );
        let is_next = visits
            .file_end
            .is_some_and(|end| (end..end + SMALL_BYTES as usize).contains(&start));
        lead.is_walk |= is_next;
        if lead.is_walk {
            let earned = size * EARNINGS[usize::from(self.walked_bytes > START_BYTES)];
            self.credit_bytes = self
                .credit_bytes
                .saturating_add(earned)
                .min(MAX_CREDIT_BYTES);
            self.walked_bytes += size;
            visits.walked_bytes += size;
        }
        if is_next && lead.files.is_empty() {
            let window =
                (EARNINGS[1] * visits.walked_bytes + START_BYTES).min(MAX_CREDIT_BYTES) as usize;
            let ahead = visits.ahead_until.max(start)..start + window;
            lead.following = Some(ahead).filter(|it| it.len() >= window / 4);
        }
        lead
    }

    /// `last` is the file's last extent.
    pub(super) fn note_finished(&mut self, ino: Ino, last: &Extent) {
        self.stripes.entry(last.stripe).or_default().file_end = Some(last.in_stripe().end);
        if let Some(&number) = self.numbers.get(&ino) {
            let before = self
                .predecessor(number)
                .and_then(|at| self.finished.remove(at));
            self.finished
                .push_back((number, before.map_or(0, |it| it.1)));
            // Enough for the levels of a tree, in a few walks at once.
            self.finished
                .drain(..self.finished.len().saturating_sub(32));
        }
    }

    /// The files of a listing are being read up to and including this one.
    pub(super) fn note_files_ahead(&mut self, ino: Ino, number: u64) {
        if let Some(at) = self
            .numbers
            .get(&ino)
            .and_then(|own| self.predecessor(*own))
        {
            self.finished[at].1 = number + 1;
        }
    }

    pub(super) fn note_stripe_ahead(&mut self, stripe: StripeId, until: usize) {
        self.stripes.entry(stripe).or_default().ahead_until = until;
    }

    /// How far to read on either side of a small extent that a walk wants and nobody has read ahead.
    pub(super) fn reach(&self, stripe: StripeId) -> usize {
        let walked_bytes = self.stripes.get(&stripe).map_or(0, |it| it.walked_bytes);
        (EARNINGS[0] * walked_bytes + u64::from(SMALL_BYTES)).min(self.credit_bytes / 2) as usize
    }

    pub(super) fn spend(&mut self, bytes: usize) {
        self.credit_bytes = self.credit_bytes.saturating_sub(bytes as u64);
    }
}
