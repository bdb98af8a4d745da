//! The label: what each disk says of itself and of its pool.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Compression, features};
use crate::crypt::Keyring;
use crate::disk::envelope::{Envelope, Unreadable};
use crate::disk::s3::Terms;
use crate::disk::{ErrorCounts, MAX_LABEL_BYTES};
use crate::error::fail;
use crate::text;

const ENVELOPE: Envelope = Envelope {
    magic: b"regenLBL",
    salt: 0,
};
/// The label is stored twice, in different sectors, so that one bad sector does not cost a disk.
const COPY_ALIGNMENT: usize = 4096;
/// Epochs that a state remembers. A disk away for longer is taken for merely stale.
const HISTORY_LENGTH: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct PoolId(pub u128);

impl fmt::Display for PoolId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:032x}", self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct DiskId(pub u32);

impl fmt::Display for DiskId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:08x}", self.0)
    }
}

/// Names one state of the pool. The random tag tells apart histories that have diverged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Epoch {
    pub number: u32,
    pub tag: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Role {
    /// Takes shards and counts toward the majority.
    Active,
    /// Is being replaced or removed. It is read while it answers.
    Leaving,
    /// Is absent, and its shards were rebuilt elsewhere. It becomes active if it returns.
    Vacant,
    /// Was declared dead by force. It never counts again, but if it turns up unchanged it is read.
    Dead,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Member {
    pub id: DiskId,
    pub role: Role,
    /// `None` for a disk that is a domain of its own.
    pub domain: Option<String>,
    /// Where the disk was last seen. Only for messages: a disk is known by its label.
    pub last_path: String,
    /// The disk whose shards this one should take.
    pub replaces: Option<DiskId>,
    pub errors: ErrorCounts,
    /// `None` for a directory. A label stores it at its end.
    #[serde(skip)]
    pub store: Option<Terms>,
}

impl Member {
    /// Whether it counts toward a majority.
    pub(crate) fn votes(&self) -> bool {
        self.role == Role::Active && self.store.is_none_or(|terms| terms.fences)
    }
}

/// A point in the pool's sequence of transactions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Position {
    pub sequence: u64,
    /// Hash of every transaction up to here.
    pub chain: u64,
}

/// One sorted run of the checkpoint.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Run {
    pub id: u64,
    pub parts: u32,
    pub bytes: u64,
    pub disks: Vec<DiskId>,
}

impl Run {
    pub(crate) fn total_bytes(runs: &[Run]) -> u64 {
        runs.iter().map(|run| run.bytes).sum()
    }
}

/// What all disks agree on in one epoch.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(Default))]
pub(crate) struct State {
    /// What a release must know to open the pool. A label stores them before all else.
    #[serde(skip)]
    pub features: BTreeSet<String>,
    /// That of new stripes. A label stores it and the keys behind all else, if it has either feature.
    #[serde(skip)]
    pub compression: Compression,
    #[serde(skip)]
    pub keyring: Option<Keyring>,
    pub epoch: Epoch,
    /// The epochs that led here, oldest first.
    pub history: Vec<Epoch>,
    pub members: Vec<Member>,
    /// The code of new stripes.
    pub code: String,
    /// The highest tolerance of any code in use, which sets the number of metadata copies.
    pub tolerance: usize,
    /// Oldest first.
    pub runs: Vec<Run>,
    /// Where the checkpoint ends and this epoch's journal begins.
    pub position: Position,
    /// The disks that hold this epoch's journal. None after a clean stop.
    pub journal: Vec<DiskId>,
}

impl State {
    pub(crate) fn has(&self, feature: &str) -> bool {
        self.features.contains(feature)
    }

    /// Whether the records may have the fields and tables of shared stripes.
    pub(crate) fn may_share(&self) -> bool {
        self.has(features::REFLINKS) || self.has(features::SNAPSHOTS)
    }

    pub(crate) fn set_compression(&mut self, compression: Compression) {
        self.compression = compression;
        self.features.extend(
            compression
                .is_on()
                .then(|| features::COMPRESSION.to_owned()),
        );
    }

    fn packs_stripes(&self) -> bool {
        self.has(features::COMPRESSION) || self.has(features::ENCRYPTION)
    }

    pub(crate) fn is_in_store(&self, id: DiskId) -> bool {
        self.member(id).is_some_and(|it| it.store.is_some())
    }

    pub(crate) fn has_stores(&self) -> bool {
        self.members.iter().any(|it| it.store.is_some())
    }

    /// Adds the feature that the members call for. Fails if none could say who writes.
    pub(super) fn account_for_stores(&mut self) -> crate::error::Result<()> {
        if !self.has_stores() {
            return Ok(());
        }
        self.features.insert(features::S3.to_owned());
        if !self.members.iter().any(Member::votes) {
            fail!(
                "the stores have no conditional writes, so nothing could keep a second writer out; \
                 give the pool a directory, or a store that has them"
            );
        }
        Ok(())
    }

    pub(crate) fn member(&self, id: DiskId) -> Option<&Member> {
        self.members.iter().find(|member| member.id == id)
    }

    pub(crate) fn active(&self) -> impl Iterator<Item = &Member> {
        self.members
            .iter()
            .filter(|member| member.role == Role::Active)
    }

    pub(crate) fn checkpoint_bytes(&self) -> u64 {
        Run::total_bytes(&self.runs)
    }

    /// Gives a member another role, or with `None` drops it.
    pub(crate) fn set_role(&mut self, id: DiskId, role: Option<Role>) {
        self.members.retain_mut(|member| match role {
            _ if member.id != id => true,
            Some(role) => {
                member.role = role;
                true
            }
            None => false,
        });
    }

    /// A number that the disks of one domain share.
    pub(crate) fn domain_of(&self, id: DiskId) -> usize {
        let name = self.member(id).and_then(|member| member.domain.as_ref());
        let shares = |member: &Member| match name {
            Some(name) => member.domain.as_ref() == Some(name),
            None => member.id == id,
        };
        self.members.iter().position(shares).unwrap_or(usize::MAX)
    }

    /// How many domains these disks are in.
    pub(crate) fn count_domains(&self, disks: impl IntoIterator<Item = DiskId>) -> usize {
        let members = disks.into_iter().filter(|id| self.member(*id).is_some());
        members
            .map(|id| self.domain_of(id))
            .collect::<BTreeSet<_>>()
            .len()
    }

    /// Bounds the numbers that loops and sums depend on.
    fn is_plausible(&self) -> bool {
        let is_sized =
            |run: &Run| u64::from(run.parts) <= 1 + (run.bytes >> 20) && run.bytes < 1 << 44;
        (1..=255).contains(&self.tolerance)
            && self.members.len() <= super::MAX_DISKS
            && self.position.sequence < 1 << 62
            && self.runs.iter().all(is_sized)
            && self.compression.is_known()
            && self.has(features::ENCRYPTION) == self.keyring.is_some()
            && self.keyring.iter().all(Keyring::is_plausible)
    }

    pub(crate) fn has_majority(&self, is_present: impl Fn(DiskId) -> bool) -> bool {
        let voters = || self.members.iter().filter(|member| member.votes());
        2 * voters().filter(|member| is_present(member.id)).count() > voters().count()
    }

    pub(super) fn enter(&mut self, epoch: Epoch) {
        self.history.push(std::mem::replace(&mut self.epoch, epoch));
        self.history
            .drain(..self.history.len().saturating_sub(HISTORY_LENGTH));
    }

    pub(super) fn descends_from(&self, epoch: Epoch) -> bool {
        let is_forgotten = self
            .history
            .first()
            .is_some_and(|first| epoch.number < first.number);
        self.has_seen(epoch) || is_forgotten
    }

    pub(super) fn has_seen(&self, epoch: Epoch) -> bool {
        epoch == self.epoch || self.history.contains(&epoch)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Label {
    pub pool: PoolId,
    pub disk: DiskId,
    /// No later state may use this epoch number or a lower one.
    pub reserved: u32,
    /// The last epoch known to have reached a majority. Every later state descends from it,
    /// unlike `state.epoch`, which a crash may have left on this disk alone.
    pub settled: Epoch,
    pub state: State,
    /// Tells the process that wrote it from all others. It is stored only in a pool with stores.
    #[serde(skip)]
    pub writer: u64,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum BadLabel {
    #[error("its label is damaged")]
    Damaged,
    #[error("{0}; use the regenfs release that wrote it, or a later one")]
    TooNew(String),
}

/// What a label says of the disk that it is on.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub pool: PoolId,
    pub disk: DiskId,
    pub epoch: u32,
}

impl Identity {
    pub(crate) fn of(label: &[u8]) -> Option<Identity> {
        let label = Label::from_bytes(label).ok()?;
        Some(Identity {
            pool: label.pool,
            disk: label.disk,
            epoch: label.state.epoch.number,
        })
    }
}

impl Label {
    /// The features come first, so that an unknown one is named whatever it adds behind.
    fn sealed(&self) -> Vec<u8> {
        let state = &self.state;
        let (first, packing) = ((&state.features, self), (state.compression, &state.keyring));
        if state.has(features::S3) {
            let stores: Vec<Option<Terms>> = state.members.iter().map(|it| it.store).collect();
            ENVELOPE.seal(&(first, packing, self.writer, stores))
        } else if state.packs_stripes() {
            ENVELOPE.seal(&(first, packing))
        } else {
            ENVELOPE.seal(&first)
        }
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let mut copy = self.sealed();
        copy.resize(copy.len().next_multiple_of(COPY_ALIGNMENT), 0);
        copy.repeat(2)
    }

    /// Fails if a reader would take it for damaged.
    pub(super) fn check_readable(&self) -> crate::error::Result<()> {
        if !self.state.is_plausible() || self.to_bytes().len() > MAX_LABEL_BYTES {
            fail!(
                "the pool's new label could not be read back, so it was not written; please report this bug"
            );
        }
        Ok(())
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Result<Label, BadLabel> {
        match Label::from_copy(bytes) {
            Err(BadLabel::Damaged) => Label::from_copy(&bytes[bytes.len() / 2..]),
            first => first,
        }
    }

    fn from_copy(bytes: &[u8]) -> Result<Label, BadLabel> {
        let explain = |problem: Unreadable| match problem {
            Unreadable::Damaged => BadLabel::Damaged,
            Unreadable::Version(_) => BadLabel::TooNew(problem.to_string()),
        };
        let (features, _): (Vec<String>, _) = ENVELOPE.open(bytes).map_err(explain)?;
        if let Some(name) = features.iter().find(|name| !features::is_known(name)) {
            let name = text::plain(name.as_bytes());
            return Err(BadLabel::TooNew(format!(
                "it uses the unknown feature \"{name}\""
            )));
        }
        let ((features, mut label), _): ((BTreeSet<String>, Label), _) =
            ENVELOPE.open(bytes).map_err(explain)?;
        label.state.features = features;
        type First = (Vec<String>, Label);
        let state = &mut label.state;
        if state.has(features::S3) {
            let ((_, packing, writer, stores), _): ((First, _, _, Vec<Option<Terms>>), _) =
                ENVELOPE.open(bytes).map_err(explain)?;
            if stores.len() != state.members.len() {
                return Err(BadLabel::Damaged);
            }
            ((state.compression, state.keyring), label.writer) = (packing, writer);
            let members = state.members.iter_mut().zip(stores);
            members.for_each(|(member, store)| member.store = store);
        } else if state.packs_stripes() {
            let ((_, packing), _): ((First, _), _) = ENVELOPE.open(bytes).map_err(explain)?;
            (state.compression, state.keyring) = packing;
        }
        if label.state.is_plausible() {
            Ok(label)
        } else {
            Err(BadLabel::Damaged)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypt::MasterKey;
    use crate::sim::fuzz;

    #[test]
    fn mutated_labels_are_parsed_or_refused_and_can_be_judged() {
        let (epoch, disk) = (Epoch { number: 4, tag: 5 }, DiskId(7));
        let member = Member {
            id: disk,
            role: Role::Active,
            domain: Some("rack".into()),
            last_path: "/d".into(),
            replaces: None,
            errors: ErrorCounts::default(),
            store: Some(Terms::default()),
        };
        let runs = vec![Run {
            id: 1,
            parts: 1,
            bytes: 99,
            disks: vec![disk],
        }];
        let master = MasterKey::of_seed(1);
        let mut keyring = Keyring::new(&master, 9);
        keyring.add_recovery_key(&master, 0).unwrap();
        let state = State {
            features: ["less", features::ENCRYPTION, features::S3]
                .map(str::to_owned)
                .into(),
            compression: Compression(3),
            keyring: Some(keyring),
            epoch,
            history: vec![Epoch::default()],
            members: vec![member],
            code: "rs:n=2,k=1".into(),
            tolerance: 1,
            runs,
            position: Position::default(),
            journal: vec![disk],
        };
        let label = Label {
            pool: PoolId(9),
            disk,
            reserved: 4,
            settled: epoch,
            state,
            writer: 8,
        };
        assert_eq!(Label::from_bytes(&label.to_bytes()).as_ref(), Ok(&label));
        fuzz::assert_mixed(fuzz::sealed_mutations(&label.sealed(), 0).map(|bytes| {
            let Ok(mutant) = Label::from_bytes(&bytes) else {
                return false;
            };
            let paths = ["/a", "/b"].map(std::path::Path::new);
            let _ = crate::pool::election::elect(&paths, &mut [Ok(label.clone()), Ok(mutant)]);
            true
        }));
    }
}
