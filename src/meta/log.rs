//! The pool's durable metadata: a checkpoint, and a journal of what has changed since.
//!
//! Every new epoch folds the journal into a checkpoint run and starts an empty one. So a journal
//! is written by one process to one set of disks, and whatever an absent disk holds of an old
//! one is never looked at again.

use std::collections::HashSet;
use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::changes::{self, Change, Changes};
use super::checkpoint::Full;
use super::{checkpoint, journal};
use crate::disk::{Drive, Lane};
use crate::error::{Error, Result};
use crate::pool::{DiskId, Pool, Position, Quorum, Run, State, on_each};
use crate::space::{Amount, JOURNAL_BYTES, Layout, Ledger};
use crate::sync::{Mutex, MutexGuard};

/// In a store each frame is an object, which a recovery must fetch by itself.
const MAX_FRAMES_IN_STORES: u64 = 500;
/// What a new epoch takes of a disk beside its run: a label, a journal, and the drive's own rounding.
pub(super) const EPOCH_BYTES: u64 = 128 << 10;

pub(super) struct Log {
    pool: Arc<Pool>,
    ledger: Arc<Ledger>,
    tail: Mutex<Tail>,
    /// Held while runs are read, copied or merged, so that none is deleted meanwhile.
    pub runs_in_use: Mutex<()>,
    /// What this process has appended to the journal. It is apart from the tail, which a hung disk may hold.
    journal_bytes: AtomicU64,
    /// The checkpoint's size when its dead records were last dropped.
    pub trimmed_bytes: AtomicU64,
    /// Those that the files on show lack, if the pool was opened with a loss.
    lost_parts: Mutex<Option<LostParts>>,
}

/// Parts of the checkpoint, each as the error that names it.
type LostParts = HashSet<String>;

struct Tail {
    /// Everything since the checkpoint. Runs are made from this, never from the index.
    changes: Changes,
    position: Position,
    /// How long the journal is, while this process may append to it.
    open_bytes: Option<usize>,
    /// How long its file is, with the zeros that were written ahead.
    file_bytes: usize,
    /// The last attempt at a new epoch found the disks full.
    lacks_room: bool,
}

/// All records as of one moment.
pub(super) struct Snapshot<'a> {
    pool: &'a Pool,
    state: Arc<State>,
    pub recent: Changes,
    pub sequence: u64,
    _runs_in_use: &'a MutexGuard<'a, ()>,
}

impl Snapshot<'_> {
    pub(super) fn checkpoint_bytes(&self) -> u64 {
        self.state.checkpoint_bytes()
    }

    /// Whether some disk lists each part of the checkpoint. It reads none.
    pub(super) fn has_every_part(&self) -> bool {
        self.state.runs.iter().all(|run| {
            run.disks
                .iter()
                .any(|disk| checkpoint::bad_parts(self.pool, run, *disk, false).is_empty())
        })
    }

    /// In key order, with an error in place of each part of the checkpoint that is lost.
    pub(super) fn records(&self) -> impl Iterator<Item = Result<Change>> {
        let runs = self
            .state
            .runs
            .iter()
            .rev()
            .map(|run| checkpoint::read(self.pool, run));
        changes::live(changes::merge(
            [changes::source(&self.recent, &[])]
                .into_iter()
                .chain(runs)
                .collect(),
        ))
    }
}

/// How to begin a new epoch.
pub(super) struct Rotation<'a> {
    pub edit: &'a dyn Fn(&mut State),
    pub quorum: Quorum,
    /// False at a clean stop, after which the checkpoint alone is the truth.
    pub opens_journal: bool,
}

impl Rotation<'_> {
    pub(super) const PLAIN: Rotation<'static> = Rotation {
        edit: &|_| {},
        quorum: Quorum::Both,
        opens_journal: true,
    };
}

impl Log {
    /// Reads the journal. Also says what acknowledged metadata is out of reach, if any is.
    pub(super) fn recover(pool: Arc<Pool>, ledger: Arc<Ledger>) -> (Log, Option<String>) {
        let state = pool.state();
        let copies: Vec<Vec<u8>> = read_journals(&pool, &state)
            .into_iter()
            .filter_map(|it| it.1)
            .collect();
        let replay = journal::replay(state.epoch, state.position, &copies);
        let is_absent = |run: &Run| run.disks.iter().all(|disk| pool.drive(*disk).is_none());
        let loss = if state.runs.iter().any(is_absent) {
            Some("every disk that holds a copy of the checkpoint is missing")
        } else {
            replay.loss.filter(|_| !state.journal.is_empty())
        };
        let tail = Tail {
            changes: replay.changes,
            position: replay.position,
            open_bytes: None,
            file_bytes: 0,
            lacks_room: false,
        };
        (
            Log {
                pool,
                ledger,
                tail: Mutex::new(tail),
                runs_in_use: Mutex::default(),
                journal_bytes: AtomicU64::new(0),
                trimmed_bytes: AtomicU64::new(0),
                lost_parts: Mutex::default(),
            },
            loss.map(str::to_owned),
        )
    }

    pub(super) fn position(&self) -> Position {
        self.tail.lock().position
    }

    pub(super) fn journal_bytes(&self) -> u64 {
        self.journal_bytes.load(Ordering::Relaxed)
    }

    pub(super) fn snapshot<'a>(&'a self, runs_in_use: &'a MutexGuard<'a, ()>) -> Snapshot<'a> {
        let tail = self.tail.lock();
        let (state, recent) = (self.pool.state(), tail.changes.clone());
        Snapshot {
            pool: &self.pool,
            state,
            recent,
            sequence: tail.position.sequence,
            _runs_in_use: runs_in_use,
        }
    }

    /// Makes a transaction durable on every journal disk, or else in the checkpoint of a new epoch.
    pub(super) fn append(&self, changes: &Changes) -> Result<Position> {
        let mut tail = self.tail.lock();
        let state = self.pool.state();
        let (mut frame, position) = journal::frame(state.epoch, tail.position, changes);
        let is_in_store = state.journal.iter().any(|disk| state.is_in_store(*disk));
        let has_room = |offset: &usize| {
            offset + frame.len() <= JOURNAL_BYTES
                && !(is_in_store
                    && position.sequence > state.position.sequence + MAX_FRAMES_IN_STORES)
        };
        // Taken, so that a journal is never appended to again after a failure.
        if let Some(offset) = tail.open_bytes.take().filter(has_room)
            && self.pool.has_majority()
        {
            let end = offset + frame.len();
            if end > tail.file_bytes && !is_in_store {
                frame.resize(frame.len() + journal::padding(end, frame.len()), 0);
            }
            let file_bytes = tail.file_bytes.max(offset + frame.len());
            let amount = Amount {
                bytes: (file_bytes - tail.file_bytes) as u64,
                files: 0,
            };
            let (name, frame) = (journal::name(state.epoch), Arc::new(frame));
            let append =
                move |disk: &dyn crate::disk::Disk| disk.append(&name, offset as u64, &frame);
            // The next start needs room to fold the journal, before it can do anything else.
            let wanted = amount.bytes + file_bytes as u64 + EPOCH_BYTES;
            let (disks, full) = (&state.journal, &mut Full::new());
            if (amount.bytes == 0 || !self.lacking(wanted).iter().any(|it| disks.contains(it)))
                && checkpoint::write_each(&self.ledger, disks, amount, full, append).is_ok()
                && self.pool.confirm_ownership().is_ok()
            {
                tail.changes.extend(
                    changes
                        .iter()
                        .map(|(key, value)| (key.clone(), value.clone())),
                );
                (tail.position, tail.open_bytes, tail.file_bytes) =
                    (position, Some(end), file_bytes);
                self.journal_bytes.store(end as u64, Ordering::Relaxed);
                return Ok(position);
            }
        }
        self.rotate_with(&mut tail, changes, position, &Rotation::PLAIN)?;
        Ok(position)
    }

    pub(super) fn rotate(&self, rotation: &Rotation) -> Result<()> {
        let mut tail = self.tail.lock();
        let position = tail.position;
        self.rotate_with(&mut tail, &Changes::new(), position, rotation)
    }

    /// The records that can still be read. It notes which parts cannot.
    pub(super) fn remains(&self, snapshot: &Snapshot) -> impl Iterator<Item = Result<Change>> {
        *self.lost_parts.lock() = Some(LostParts::new());
        snapshot.records().filter(|record| {
            if let (Err(error), Some(lost)) = (record, &mut *self.lost_parts.lock()) {
                lost.insert(error.to_string());
            }
            record.is_ok()
        })
    }

    /// Replaces the checkpoint by one run of whatever can still be read, and adds `more`. Only a
    /// part that has failed twice is given up, since an error may pass.
    pub(super) fn accept_loss(&self, more: &Changes, rotation: &Rotation) -> Result<()> {
        let runs_in_use = self.runs_in_use.lock();
        let mut next = State::clone(&self.pool.state());
        (rotation.edit)(&mut next);
        let disks = checkpoint::spread(&self.ledger, &next, next.tolerance + 2, &[]);
        let snapshot = self.snapshot(&runs_in_use);
        let lost = self.lost_parts.lock().take().unwrap_or_else(|| {
            let errors = snapshot.records().filter_map(Result::err);
            errors.map(|it| it.to_string()).collect()
        });
        let records = snapshot.records().filter_map(|record| match record {
            Err(error) if lost.contains(&error.to_string()) => {
                log::warn!("lost: {error}");
                None
            }
            other => Some(other.map_err(|error| {
                Error::DataLost(format!(
                    "more is lost than at first, so nothing is given up yet: {error}. Mend its disks if you can, \
                     for the same command, run again, gives up that part's files too"
                ))
            })),
        });
        let run = checkpoint::write(&self.pool, &self.ledger, disks, &mut Full::new(), records)?;
        let edit = |state: &mut State| {
            (rotation.edit)(state);
            state.runs = vec![run.clone()];
        };
        let mut tail = self.tail.lock();
        // Far past anything that was lost, so that no old index seems to be ahead.
        let position = Position {
            sequence: tail.position.sequence + (1 << 40),
            chain: fastrand::u64(..),
        };
        self.rotate_with(
            &mut tail,
            more,
            position,
            &Rotation {
                edit: &edit,
                ..*rotation
            },
        )
    }

    fn rotate_with(
        &self,
        tail: &mut Tail,
        more: &Changes,
        position: Position,
        rotation: &Rotation,
    ) -> Result<()> {
        tail.open_bytes = None;
        let pool = &*self.pool;
        let mut next = State::clone(&pool.state());
        (rotation.edit)(&mut next);
        next.position = position;
        let sizes = tail.changes.iter().chain(more);
        let bytes: usize = sizes.map(|(key, value)| changes::size_of(key, value)).sum();
        let lacking = self.lacking(bytes as u64 + EPOCH_BYTES);
        // A commit is tried again several times a second, and must not fill the disks each time.
        if tail.lacks_room
            && !more.is_empty()
            && !self.may_avoid(&lacking, &next, next.tolerance + 2)
        {
            return Err(no_room());
        }
        // A crash may have left the disks full of a run that was never finished.
        if !lacking.is_empty() && pool.check_sole_owner().is_ok() && pool.is_unanimous() {
            self.sweep(self.runs_in_use.try_lock().as_ref());
        }
        let epoch = pool.reserve(rotation.quorum)?;
        let header = journal::header(epoch);
        if bytes > 0 {
            let copies = next.tolerance + 2;
            let run = self.retry_on_others(&next, copies, &mut tail.lacks_room, |open, full| {
                let all = changes::merge(vec![
                    changes::source(more, &[]),
                    changes::source(&tail.changes, &[]),
                ]);
                let disks = checkpoint::spread(&self.ledger, open, copies, &[]);
                checkpoint::write(pool, &self.ledger, disks, full, all)
            })?;
            next.runs.push(run);
        }
        let copies = next.tolerance + 1;
        next.journal = match rotation.opens_journal {
            false => Vec::new(),
            true => self.retry_on_others(&next, copies, &mut tail.lacks_room, |open, full| {
                let (disks, name) = (self.journal_disks(open)?, journal::name(epoch));
                checkpoint::add_each(&self.ledger, &disks, full, name, header.clone())
                    .map(|()| disks)
            })?,
        };
        pool.publish(epoch, next, rotation.quorum)?;
        self.journal_bytes.store(0, Ordering::Relaxed);
        let open_bytes = rotation.opens_journal.then_some(header.len());
        *tail = Tail {
            changes: Changes::new(),
            position,
            open_bytes,
            file_bytes: header.len(),
            lacks_room: false,
        };
        self.sweep(self.runs_in_use.try_lock().as_ref());
        Ok(())
    }

    /// The online disks that have less than this free.
    pub(super) fn lacking(&self, bytes: u64) -> Full {
        let free = self.ledger.free_bytes().into_iter();
        free.filter_map(|(disk, free)| (free < bytes).then_some(disk))
            .collect()
    }

    fn can_spare(&self, full: &Full, next: &State) -> bool {
        [&self.pool.state(), next]
            .into_iter()
            .all(|state| checkpoint::can_spare(&self.pool, state, full))
    }

    /// Whether the other disks can take so many copies, in as many domains as all of them could.
    fn has_enough_without(&self, full: &Full, next: &State, copies: usize) -> bool {
        let online = || {
            next.active()
                .map(|it| it.id)
                .filter(|it| self.pool.is_online(*it))
        };
        let usable = || online().filter(|it| !full.contains(it));
        usable().count() >= copies
            && next.count_domains(usable()) >= next.count_domains(online()).min(copies)
    }

    /// Whether the next epoch may begin with nothing on the full disks. One that adds a disk may even
    /// if that leaves too few copies, since a pool that is full could otherwise never take one.
    fn may_avoid(&self, full: &Full, next: &State, copies: usize) -> bool {
        let state = self.pool.state();
        full.is_empty()
            || self.can_spare(full, next)
            || self.has_enough_without(full, next, copies)
            || next.active().any(|it| state.member(it.id).is_none())
    }

    /// A disk that fails is faulted, so the next attempt picks others. One that is full is passed over,
    /// and faulted only if the pool can go on without it: with no majority it could not even free room.
    fn retry_on_others<T>(
        &self,
        next: &State,
        copies: usize,
        lacks_room: &mut bool,
        attempt: impl Fn(&State, &mut Full) -> Result<T>,
    ) -> Result<T> {
        let (mut open, mut full) = (next.clone(), Full::new());
        for _ in &next.members {
            if let Ok(done) = attempt(&open, &mut full) {
                if self.has_enough_without(&full, next, copies) {
                    checkpoint::avoid_full(&self.pool, &full);
                } else if self.can_spare(&full, next) {
                    checkpoint::fault_full(&self.pool, &full);
                }
                return Ok(done);
            }
            if !self.may_avoid(&full, next, copies) {
                *lacks_room = true;
                return Err(no_room());
            }
            open.members.retain(|member| !full.contains(&member.id));
        }
        Err(Error::ReadOnly(
            "no disk takes its metadata; see `regenfs status`".to_owned(),
        ))
    }

    /// Directories alone where they are enough, since they answer an `fsync` far sooner than a store.
    fn journal_disks(&self, state: &State) -> Result<Vec<DiskId>> {
        let copies = state.tolerance + 1;
        if state.has_stores() {
            let mut local = state.clone();
            local.members.retain(|member| member.store.is_none());
            let disks = checkpoint::spread(&self.ledger, &local, copies, &[]);
            let domains = state.count_domains(disks.iter().copied());
            let per_domain = Layout::new(state, &*self.pool.codec(&state.code)?).per_domain;
            if disks.len() == copies && domains > state.tolerance / per_domain {
                return Ok(disks);
            }
        }
        Ok(checkpoint::spread(&self.ledger, state, copies, &[]))
    }

    /// Deletes the journals, and if nobody is using them the runs, that the state does not name.
    /// The caller holds the tail, and knows that no other state can be elected.
    fn sweep(&self, runs_in_use: Option<&MutexGuard<()>>) {
        let state = self.pool.state();
        let folders = [
            Some(journal::FOLDER),
            runs_in_use.map(|_| checkpoint::FOLDER),
        ];
        let complain = |error: &dyn Display| log::warn!("cannot delete old metadata: {error}");
        let list = |(id, drive): (DiskId, Arc<Drive>)| {
            let runs = state.runs.iter().filter(|run| run.disks.contains(&id));
            let parts =
                runs.flat_map(|run| (0..run.parts).map(|part| checkpoint::part_name(run.id, part)));
            let (named, journal): (HashSet<String>, _) =
                (parts.collect(), journal::name(state.epoch));
            let listing = drive.submit(Lane::Metadata, move |disk, _| {
                let mut names = Vec::new();
                for folder in folders.into_iter().flatten() {
                    names.extend(disk.list(folder)?.iter().map(|it| format!("{folder}/{it}")));
                }
                // In a store, the names of a journal's frames start with its own.
                names.retain(|name| !named.contains(name) && !name.starts_with(&journal));
                Ok(names)
            });
            (drive, listing)
        };
        let listings: Vec<_> = self.pool.online().into_iter().map(list).collect();
        let unnamed: Vec<(Arc<Drive>, Vec<String>)> = (listings.into_iter())
            .filter_map(|(drive, it)| Some((drive, it.wait().inspect_err(|it| complain(it)).ok()?)))
            .collect();
        // A later owner writes only after it has taken over, so then nothing of its was listed.
        if let Err(error) = self.pool.confirm_ownership() {
            return complain(&error);
        }
        let delete = |(drive, names): (Arc<Drive>, Vec<String>)| {
            drive.submit(Lane::Metadata, move |disk, drive| {
                disk.delete_all(&names, &|| drive.note_progress())?;
                drive.measure(disk)
            })
        };
        for deletion in unnamed.into_iter().map(delete).collect::<Vec<_>>() {
            let _ = deletion.wait().inspect_err(|it| complain(it));
        }
    }

    /// Publishes a change to the runs, and deletes the files that it leaves unnamed.
    pub(super) fn replace_runs(
        &self,
        edit: &dyn Fn(&mut State),
        runs_in_use: &MutexGuard<()>,
    ) -> Result<()> {
        let mut tail = self.tail.lock();
        let position = tail.position;
        self.rotate_with(
            &mut tail,
            &Changes::new(),
            position,
            &Rotation {
                edit,
                ..Rotation::PLAIN
            },
        )?;
        self.sweep(Some(runs_in_use));
        Ok(())
    }

    /// Whether the journal is open on as many disks as it should be.
    pub(super) fn journal_is_complete(&self) -> bool {
        let state = self.pool.state();
        let wanted = state
            .active()
            .filter(|it| self.pool.is_online(it.id))
            .count()
            .min(state.tolerance + 1);
        state.journal.len() >= wanted && state.journal.iter().all(|disk| self.pool.is_online(*disk))
    }

    /// Reads every copy of the journal, and counts each that does not replay to the present
    /// against its disk.
    pub(super) fn journal_is_sound(&self) -> bool {
        let tail = self.tail.lock();
        let state = self.pool.state();
        let mut is_sound = true;
        for (drive, copy) in read_journals(&self.pool, &state) {
            let has_header = copy
                .as_ref()
                .is_some_and(|it| it.starts_with(&journal::header(state.epoch)));
            let replay = journal::replay(state.epoch, state.position, copy.as_slice());
            // After a crash, a copy may rightly lack the last, unacknowledged transaction.
            let slack = u64::from(tail.open_bytes.is_none());
            let is_short = replay.position.sequence + slack < tail.position.sequence;
            if (!has_header || is_short) && !drive.is_cut_off() {
                drive.count(|errors| errors.checksum_errors += 1);
                is_sound = false;
            }
        }
        is_sound
    }
}

fn read_journals(pool: &Pool, state: &State) -> Vec<(Arc<Drive>, Option<Vec<u8>>)> {
    let drives: Vec<_> = state
        .journal
        .iter()
        .filter_map(|disk| pool.drive(*disk))
        .collect();
    let name = journal::name(state.epoch);
    let copies = on_each(&drives, move |disk, _| disk.get(&name, 2 * JOURNAL_BYTES));
    drives
        .into_iter()
        .zip(copies.into_iter().map(Result::ok))
        .collect()
}

fn no_room() -> Error {
    Error::ReadOnly(
        "its drives have no room for more metadata; make room on them, or use `regenfs disk add`"
            .to_owned(),
    )
}
