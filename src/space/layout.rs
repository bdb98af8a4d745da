//! Which disks a stripe goes to, and how much more can be placed.
//!
//! Each stripe takes the disks with the most free space that the domains allow, so unequal
//! disks run out together. Roles are shuffled, so that every disk holds its share of parity.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::racks;
use crate::code::Codec;
use crate::pool::{DiskId, Member, State};

/// The part of a disk's bytes that is left after checksums, headers and partly used sectors.
const PAYLOAD_SHARE: f64 = 0.996;

const TIE_SHARDS: u64 = 8;
/// More than any disk has, and small enough to add up.
const BOUNDLESS_BYTES: u64 = u64::MAX >> 16;

/// What each online disk can give.
pub(crate) type FreeBytes = BTreeMap<DiskId, u64>;

/// A code's stripes as laid over the active disks.
pub(crate) struct Layout<'a> {
    state: &'a State,
    codec: &'a Codec,
    /// The active disks of each domain.
    sizes: BTreeMap<usize, usize>,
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
        let largest_rack = codec.racks().iter().map(Range::len).max();
        Layout {
            state,
            codec,
            per_domain: largest_rack.unwrap_or_else(evenly),
            sizes,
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
        racks::misfit(self.codec, self.sizes.values().copied().collect())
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
                    let domains = self.domains_for(shard, disks, &candidates);
                    let found = candidates.iter().find(|it| {
                        (!only_heirs || is_heir(it))
                            && domains.contains(&it.domain)
                            && !disks.contains(&Some(it.member.id))
                    });
                    disks[shard] = found.map(|candidate| candidate.member.id);
                }
            }
        }
    }

    /// Gives each rack that still lacks a disk a new domain, if one can take all of it.
    pub(crate) fn rehouse_racks(
        &self,
        space: &FreeBytes,
        file_bytes: u64,
        disks: &mut [Option<DiskId>],
    ) {
        let mut others = space.clone();
        others.retain(|disk, _| !disks.contains(&Some(*disk)));
        for rack in self.codec.racks() {
            if disks[rack.clone()].contains(&None)
                && let Some(moved) = self.moved(&others, file_bytes, disks, rack.clone())
            {
                rack.clone()
                    .zip(moved)
                    .for_each(|(shard, disk)| disks[shard] = Some(disk));
            }
        }
    }

    /// Where these shards would go if they gave up their `disks`. `None` unless all find one.
    pub(crate) fn moved(
        &self,
        space: &FreeBytes,
        file_bytes: u64,
        disks: &[Option<DiskId>],
        shards: Range<usize>,
    ) -> Option<Vec<DiskId>> {
        let mut trial = disks.to_vec();
        trial[shards.clone()].fill(None);
        self.place(space, file_bytes, &[], &mut trial);
        trial[shards].iter().copied().collect()
    }

    /// Those that may take a shard, beside the `disks` that the stripe has.
    fn domains_for(
        &self,
        shard: usize,
        disks: &[Option<DiskId>],
        all: &[Candidate],
    ) -> BTreeSet<usize> {
        let taken = domain_sizes(self.state, disks.iter().flatten().copied());
        let Some(rack) = self.codec.racks().iter().find(|it| it.contains(&shard)) else {
            let has_room =
                |domain: &usize| taken.get(domain).is_none_or(|it| *it < self.per_domain);
            return self.sizes.keys().copied().filter(has_room).collect();
        };
        if let Some(mate) = disks[rack.clone()].iter().flatten().next() {
            return [self.state.domain_of(*mate)].into();
        }
        // A rack starts in an unused domain, where it can be completed and leaves the others one.
        let is_waiting = |it: &&Range<usize>| disks[(*it).clone()].iter().all(Option::is_none);
        let others = self
            .codec
            .racks()
            .iter()
            .filter(|it| *it != rack)
            .filter(is_waiting);
        let others = racks::largest_first(others.map(Range::len));
        let mut unused = self.sizes.clone();
        unused.retain(|domain, _| !taken.contains_key(domain));
        let suits = |domain: &usize| {
            let rest = unused.iter().filter(|it| it.0 != domain).map(|it| *it.1);
            unused[domain] >= rack.len()
                && racks::housed(&others, &racks::largest_first(rest)) == others.len()
        };
        let mut domains: BTreeSet<usize> = unused.keys().copied().filter(suits).collect();
        if domains.is_empty() {
            domains.extend(unused.keys());
        }
        // Of those, one that can hold it all now, or else the most of it.
        let usable = |domain: &usize| {
            let disks = all.iter().filter(|it| it.domain == *domain);
            disks.count().min(rack.len())
        };
        let most = domains.iter().map(usable).max();
        domains.retain(|domain| Some(usable(domain)) == most);
        domains
    }

    fn by_domain(&self, space: &FreeBytes) -> BTreeMap<usize, Vec<u64>> {
        let mut domains: BTreeMap<usize, Vec<u64>> = BTreeMap::new();
        for member in self.state.active() {
            if let Some(bytes) = space.get(&member.id) {
                let domain = domains.entry(self.state.domain_of(member.id)).or_default();
                domain.push((*bytes).min(BOUNDLESS_BYTES));
            }
        }
        domains
    }

    /// How many of a stripe's shards these disks can take. With some away, stripes are narrower.
    pub(super) fn width(&self, space: &FreeBytes) -> usize {
        let (racks, mut domains) = (racks::sizes(self.codec), self.by_domain(space));
        let Some(smallest) = racks.last() else {
            let reach = domains
                .values()
                .map(|disks| disks.len().min(self.per_domain));
            return reach.sum::<usize>().min(self.codec.shards());
        };
        domains.retain(|domain, _| self.sizes[domain] >= *smallest);
        let domains = racks::largest_first(domains.values().map(Vec::len));
        racks
            .iter()
            .zip(domains)
            .map(|(rack, disks)| disks.min(*rack))
            .sum()
    }

    /// For each size of rack: how many are at least as large, and how deep each domain can hold one.
    /// A disk that is away holds nothing back.
    fn rack_depths(&self, space: &FreeBytes) -> Vec<(u64, Vec<u64>)> {
        let (racks, online) = (racks::sizes(self.codec), self.by_domain(space));
        let of_size = |same: &[usize]| {
            let depth = |(domain, &size): (&usize, &usize)| {
                let mut disks = online.get(domain).cloned().unwrap_or_default();
                disks.resize(size, BOUNDLESS_BYTES);
                racks::depth(disks, same[0])
            };
            let count = racks.iter().filter(|size| **size >= same[0]).count();
            (count as u64, self.sizes.iter().map(depth).collect())
        };
        racks.chunk_by(usize::eq).map(of_size).collect()
    }

    /// The bytes of files that fit in the stripes that can still be placed, which is less than
    /// the free bytes of the disks would suggest.
    pub(super) fn room(&self, space: &FreeBytes) -> u64 {
        let (domains, width) = (self.by_domain(space), self.width(space) as u64);
        if width as usize + self.codec.tolerance() < self.codec.shards() {
            return 0;
        }
        let rack_depths = self.rack_depths(space);
        // Stripes `depth` bytes deep in all can take at most that much from any one disk.
        let fits = |depth: u64| {
            let from_domain = |disks: &Vec<u64>| {
                let offered: u64 = disks.iter().map(|bytes| depth.min(*bytes)).sum();
                offered.min(depth * self.per_domain as u64)
            };
            let houses = |(racks, depths): &(u64, Vec<u64>)| {
                depths.iter().map(|it| depth.min(*it)).sum::<u64>() >= depth * racks
            };
            domains.values().map(from_domain).sum::<u64>() >= depth * width
                && rack_depths.iter().all(houses)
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pool::Role;

    const UNEQUAL: &str = "tamo-barg:disks=4+4+3+3,r=2,data-racks=2";
    const EQUAL: &str = "tamo-barg:racks=4,disks=3,r=2,data-racks=2";

    /// Disk 10·d + i is disk i of domain d, and has so many bytes.
    fn pool(domains: &[&[u64]]) -> (State, FreeBytes) {
        let disks = (0..).zip(domains).flat_map(|(domain, disks)| {
            (0..)
                .zip(*disks)
                .map(move |(disk, bytes)| (DiskId(10 * domain + disk), *bytes))
        });
        let space: FreeBytes = disks.collect();
        let member = |id: &DiskId| Member {
            store: None,
            id: *id,
            role: Role::Active,
            domain: Some((id.0 / 10).to_string()),
            last_path: String::new(),
            replaces: None,
            errors: Default::default(),
        };
        let members = space.keys().map(member).collect();
        (
            State {
                members,
                ..State::default()
            },
            space,
        )
    }

    #[test]
    fn a_stripe_that_was_written_without_a_domain_can_be_completed() {
        for (spec, sizes) in [(UNEQUAL, &[3, 4, 3, 4][..]), (EQUAL, &[3, 3, 3, 3, 1])] {
            let domains: Vec<&[u64]> = sizes.iter().map(|it| &[1000; 4][..*it]).collect();
            let (codec, (state, space)) = (Codec::parse(spec).unwrap(), pool(&domains));
            let layout = Layout::new(&state, &codec);
            for seed in 0..40 {
                fastrand::seed(seed);
                let (mut online, mut disks) = (space.clone(), vec![None; codec.shards()]);
                online.retain(|disk, _| u64::from(disk.0 / 10) != seed % 4);
                layout.place(&online, 1, &[], &mut disks);
                assert_eq!(disks.iter().flatten().count(), layout.width(&online));
                layout.place(&space, 1, &[], &mut disks);
                for rack in codec.racks() {
                    let domain = |shard: usize| disks[shard].unwrap().0 / 10;
                    assert!(rack.clone().all(|it| domain(it) == domain(rack.start)));
                }
            }
        }
    }

    #[test]
    fn no_more_room_is_promised_than_whole_racks_can_take() {
        let (three, four, uneven) = (&[4000; 3][..], &[4000; 4][..], &[9000, 9000, 1000][..]);
        for (spec, domains) in [
            (UNEQUAL, [four, four, three, three, three]),
            (UNEQUAL, [four, four, four, three, three]),
            (EQUAL, [uneven; 5]),
        ] {
            fastrand::seed(1);
            let (codec, (state, mut space)) = (Codec::parse(spec).unwrap(), pool(&domains));
            let (layout, mut held) = (Layout::new(&state, &codec), 0_u64);
            let promised = layout.room(&space);
            loop {
                let mut disks = vec![None; codec.shards()];
                layout.place(&space, 10, &[], &mut disks);
                if disks.contains(&None) {
                    break;
                }
                disks
                    .iter()
                    .flatten()
                    .for_each(|it| *space.get_mut(it).unwrap() -= 10);
                held += 4 * 10;
            }
            assert!(
                held.abs_diff(promised) <= promised / 100,
                "{spec}: {held} of {promised}"
            );
        }
    }
}
