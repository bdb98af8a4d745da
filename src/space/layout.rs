//! Which disks a stripe goes to, and how much more can be placed.
//!
//! Each stripe takes the disks with the most free space that the domains allow, so unequal
//! disks run out together. Roles are shuffled, so that every disk holds its share of parity.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::code::Codec;
use crate::pool::{DiskId, Member, State};

/// The part of a disk's bytes that is left after checksums, headers and partly used sectors.
const PAYLOAD_SHARE: f64 = 0.996;

const TIE_SHARDS: u64 = 8;

/// What each online disk can give.
pub(crate) type FreeBytes = BTreeMap<DiskId, u64>;

/// A code's stripes as laid over the active disks.
pub(crate) struct Layout<'a> {
    state: &'a State,
    codec: &'a Codec,
    /// The most shards of one stripe that a domain may hold.
    pub per_domain: usize,
}

struct Candidate<'a> {
    member: &'a Member,
    domain: usize,
    free_bytes: u64,
}

impl<'a> Layout<'a> {
    pub(crate) fn new(state: &'a State, codec: &'a Codec) -> Layout<'a> {
        let sizes = domain_sizes(state, state.active().map(|member| member.id));
        let fits = |most: &usize| {
            sizes.values().map(|size| size.min(most)).sum::<usize>() >= codec.shards()
        };
        let evenly = || (1..codec.shards()).find(fits).unwrap_or(codec.shards());
        Layout {
            state,
            codec,
            per_domain: codec.rack_size().unwrap_or_else(evenly),
        }
    }

    /// Why the active disks cannot hold a whole stripe, if they cannot.
    pub(crate) fn misfit(&self) -> Option<String> {
        let (spec, shards, disks) = (
            self.codec.spec(),
            self.codec.shards(),
            self.state.active().count(),
        );
        if disks < shards {
            return Some(format!(
                "{spec} needs {shards} disks, and the pool would have {disks}"
            ));
        }
        let size = self.codec.rack_size()?;
        let sizes = domain_sizes(self.state, self.state.active().map(|member| member.id));
        let racks = sizes.values().filter(|disks| **disks >= size).count();
        (racks < shards / size).then(|| {
            format!(
                "{spec} needs {} domains of {size} disks, and the pool would have {racks}",
                shards / size
            )
        })
    }

    /// The most shards that these disks put in one domain.
    pub(crate) fn crowding(state: &State, disks: impl Iterator<Item = DiskId>) -> usize {
        domain_sizes(state, disks).into_values().max().unwrap_or(1)
    }

    /// Finds a disk for each shard that has none, as far as there are any. `former` names the
    /// disk that each had before, if any, whose replacement comes first.
    pub(crate) fn place(
        &self,
        space: &FreeBytes,
        file_bytes: u64,
        former: &[Option<DiskId>],
        disks: &mut [Option<DiskId>],
    ) {
        let candidate = |member: &'a Member| {
            let free_bytes = *space.get(&member.id)?;
            let domain = self.state.domain_of(member.id);
            (free_bytes >= file_bytes).then_some(Candidate {
                member,
                domain,
                free_bytes,
            })
        };
        let mut candidates: Vec<Candidate> = self.state.active().filter_map(candidate).collect();
        // Disks within a few shards of each other count as equal. Otherwise the same disks would
        // always go together, and a rebuild could read from only those.
        candidates.sort_by_cached_key(|it| {
            let slack = (TIE_SHARDS * file_bytes).min((it.free_bytes - file_bytes) / 8);
            Reverse((it.free_bytes - fastrand::u64(..=slack), fastrand::u32(..)))
        });

        let mut open: Vec<usize> = (0..disks.len())
            .filter(|shard| disks[*shard].is_none())
            .collect();
        fastrand::shuffle(&mut open);
        // If there are too few disks, they go to the shards that are lost and not merely moving.
        open.sort_by_key(|shard| {
            former
                .get(*shard)
                .copied()
                .flatten()
                .is_some_and(|it| space.contains_key(&it))
        });
        for only_heirs in [true, false] {
            for &shard in &open {
                let was = former.get(shard).copied().flatten();
                let is_heir = |it: &Candidate| was.is_some() && it.member.replaces == was;
                if disks[shard].is_none() {
                    let mut allowed = candidates.iter().filter(|it| !only_heirs || is_heir(it));
                    let found = allowed.find(|it| self.allows(it, shard, disks, &candidates));
                    disks[shard] = found.map(|candidate| candidate.member.id);
                }
            }
        }
    }

    fn allows(
        &self,
        candidate: &Candidate,
        shard: usize,
        disks: &[Option<DiskId>],
        all: &[Candidate],
    ) -> bool {
        let in_domain = |disk: &DiskId| self.state.domain_of(*disk) == candidate.domain;
        let neighbours = disks
            .iter()
            .flatten()
            .filter(|disk| in_domain(disk))
            .count();
        if disks.contains(&Some(candidate.member.id)) {
            return false;
        }
        let Some(size) = self.codec.rack_size() else {
            return neighbours < self.per_domain;
        };
        if let Some(mate) = disks[shard / size * size..][..size].iter().flatten().next() {
            return in_domain(mate);
        }
        // A rack starts in an unused domain: one that can hold it all, or else the most of it.
        let usable = |domain: usize| {
            let is_used = disks
                .iter()
                .flatten()
                .any(|disk| self.state.domain_of(*disk) == domain);
            if is_used {
                0
            } else {
                all.iter()
                    .filter(|it| it.domain == domain)
                    .count()
                    .min(size)
            }
        };
        neighbours == 0
            && all
                .iter()
                .all(|other| usable(other.domain) <= usable(candidate.domain))
    }

    fn by_domain(&self, space: &FreeBytes) -> BTreeMap<usize, Vec<u64>> {
        let mut domains: BTreeMap<usize, Vec<u64>> = BTreeMap::new();
        for member in self.state.active() {
            if let Some(bytes) = space.get(&member.id) {
                let domain = domains.entry(self.state.domain_of(member.id)).or_default();
                domain.push((*bytes).min(u64::MAX >> 16));
            }
        }
        domains
    }

    /// How many of a stripe's shards these disks can take. With some away, stripes are narrower.
    pub(super) fn width(&self, space: &FreeBytes) -> usize {
        let reach = self
            .by_domain(space)
            .into_values()
            .map(|disks| disks.len().min(self.per_domain));
        reach.sum::<usize>().min(self.codec.shards())
    }

    /// The bytes of files that fit in the stripes that can still be placed, which is less than
    /// the free bytes of the disks would suggest.
    pub(super) fn room(&self, space: &FreeBytes) -> u64 {
        let (domains, width) = (self.by_domain(space), self.width(space) as u64);
        if width as usize + self.codec.tolerance() < self.codec.shards() {
            return 0;
        }
        // Stripes `depth` bytes deep in all can take at most that much from any one disk.
        let fits = |depth: u64| {
            let from_domain = |disks: &Vec<u64>| {
                let offered: u64 = disks.iter().map(|bytes| depth.min(*bytes)).sum();
                offered.min(depth * self.per_domain as u64)
            };
            domains.values().map(from_domain).sum::<u64>() >= depth * width
        };
        let (mut low, mut high) = (0, domains.values().flatten().sum::<u64>() / width.max(1));
        while low < high {
            let middle = (low + high).div_ceil(2);
            (low, high) = if fits(middle) {
                (middle, high)
            } else {
                (low, middle - 1)
            };
        }
        (low as f64 * self.codec.shards() as f64 / self.codec.overhead() * PAYLOAD_SHARE) as u64
    }
}

fn domain_sizes(state: &State, disks: impl Iterator<Item = DiskId>) -> BTreeMap<usize, usize> {
    let mut sizes = BTreeMap::new();
    for disk in disks {
        *sizes.entry(state.domain_of(disk)).or_default() += 1;
    }
    sizes
}
