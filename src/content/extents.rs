//! A file's extents. The last few are in its inode, and the rest in pages that each own the
//! offsets up to their key, so the cost of a look-up or a change does not grow with the file.

use std::ops::Range;

use crate::error::{Errno, Result};
use crate::meta::references::{self, Holder};
use crate::meta::{Body, Extent, ExtentMap, Ino, Inode, Txn, history, keys};

/// Few in the simulator, so that its small files have pages.
const MAX_TAIL_EXTENTS: usize = if cfg!(test) { 2 } else { 32 };
const MAX_PAGE_EXTENTS: usize = 2 * MAX_TAIL_EXTENTS;

pub(crate) fn map_of(inode: &mut Inode) -> Result<&mut ExtentMap> {
    match &mut inode.body {
        Body::File(map) => Ok(map),
        Body::Directory { .. } => Err(Errno::ISDIR.into()),
        _ => Err(Errno::INVAL.into()),
    }
}

/// The parts of extents that lie inside a range, in order.
pub(crate) fn within<'a>(
    txn: &'a Txn,
    file: Ino,
    map: &'a ExtentMap,
    range: Range<u64>,
) -> impl Iterator<Item = Result<Extent>> + 'a {
    let (mut reached, end) = (range.start, range.end.min(map.paged_until));
    let mut scan = (reached < end).then(|| txn.scan(keys::extent_page(file, reached + 1)));
    let pages = std::iter::from_fn(move || {
        Some(match scan.as_mut().filter(|_| reached < end)?.next()? {
            Ok((key, page)) => {
                reached = keys::number(&key);
                page.into_iter().map(Ok).collect()
            }
            Err(error) => vec![Err(error)],
        })
    });
    let all = pages.flatten().chain(map.tail.iter().copied().map(Ok));
    all.filter_map(move |extent| extent.map(|extent| extent.clip(&range)).transpose())
}

/// Up to `most` extents of a file in a range; none if it is gone.
pub(crate) fn of_file(txn: &Txn, ino: Ino, range: Range<u64>, most: usize) -> Result<Vec<Extent>> {
    match txn.get(&keys::inode(ino))?.map(|inode| inode.body) {
        Some(Body::File(map)) => within(txn, ino, &map, range).take(most).collect(),
        _ => Ok(Vec::new()),
    }
}

/// The length of all the extents that are there, which is less than the map says if some are lost.
pub(crate) fn mapped_bytes(txn: &Txn, ino: Ino, map: &ExtentMap) -> Result<u64> {
    within(txn, ino, map, 0..u64::MAX)
        .map(|extent| Ok(u64::from(extent?.length)))
        .sum()
}

/// Where to cut so that about `most` extents of a range lie behind, if it has more than that.
pub(crate) fn last_part(
    txn: &Txn,
    file: Ino,
    map: &ExtentMap,
    range: &Range<u64>,
    most: usize,
) -> Result<Option<u64>> {
    let count = |from: u64| {
        within(txn, file, map, from..range.end)
            .take(most + 1)
            .try_fold(0, |count, it| it.map(|_| count + 1))
    };
    if map.paged_until <= range.start || count(range.start)? <= most {
        return Ok(None);
    }
    let (mut too_low, mut high) = (range.start, map.paged_until.min(range.end));
    while high - too_low > 1 {
        let middle = too_low.midpoint(high);
        match count(middle)? {
            count if count > most => too_low = middle,
            count if count > most / 4 => return Ok(Some(middle)),
            _ => high = middle,
        }
    }
    Ok(Some(high))
}

/// Unmaps a range, and releases the bytes that it referred to.
pub(crate) fn punch(
    txn: &mut Txn,
    file: Ino,
    map: &mut ExtentMap,
    range: &Range<u64>,
) -> Result<()> {
    txn.preserve(&keys::inode(file))?;
    let mut at = range.start;
    while at < range.end.min(map.paged_until)
        && let Some((end, mut page)) = page_at(txn, file, at)?
    {
        if page.iter().any(|extent| extent.clip(range).is_some()) {
            txn.preserve(&keys::extent_page(file, end))?;
            map.mapped_bytes = map
                .mapped_bytes
                .saturating_sub(cut(txn, file, &mut page, range)?);
            store_page(txn, file, end, page, Shape::Free)?;
        }
        at = end;
    }
    map.mapped_bytes = map
        .mapped_bytes
        .saturating_sub(cut(txn, file, &mut map.tail, range)?);
    if *range == (0..u64::MAX) {
        map.paged_until = 0;
    }
    spill(txn, file, map)
}

/// Whether extents may move from one of a file's records to another.
#[derive(Clone, Copy, PartialEq)]
enum Shape {
    Free,
    Fixed,
}

/// Maps ranges anew. The extents are in order, and their stripes already have records.
pub(crate) fn insert(
    txn: &mut Txn,
    file: Ino,
    map: &mut ExtentMap,
    extents: impl IntoIterator<Item = Extent>,
) -> Result<()> {
    txn.preserve(&keys::inode(file))?;
    put_in(txn, file, map, extents, Shape::Free)
}

/// The same for extents with the bytes that are there already, in the snapshots too. A snapshot
/// that has only some of the file's present records needs each extent to stay in its own.
pub(super) fn relocate(
    txn: &mut Txn,
    file: Ino,
    map: &mut ExtentMap,
    copies: Vec<Extent>,
) -> Result<()> {
    txn.amend_snapshots();
    let shape = if history::has_versions(txn, file)? {
        Shape::Fixed
    } else {
        Shape::Free
    };
    put_in(txn, file, map, copies, shape)
}

fn put_in(
    txn: &mut Txn,
    file: Ino,
    map: &mut ExtentMap,
    extents: impl IntoIterator<Item = Extent>,
    shape: Shape,
) -> Result<()> {
    // The page last changed, and where it ends. The next extents are likely to be in it too.
    let mut held: Option<(u64, Vec<Extent>)> = None;
    let store = |txn: &mut Txn, held: Option<(u64, Vec<Extent>)>| {
        held.map_or(Ok(()), |(end, page)| {
            store_page(txn, file, end, page, shape)
        })
    };
    for extent in extents {
        // Pages that it covers whole go first, or they would cut it into pieces.
        if extent.length > 1 << 20 && shape == Shape::Free {
            store(txn, held.take())?;
            punch(txn, file, map, &extent.range())?;
        }
        let mut at = extent.offset;
        while let Some(rest) = extent.clip(&(at..u64::MAX)) {
            store(
                txn,
                held.take_if(|(end, page)| at >= *end || page.len() > MAX_PAGE_EXTENTS),
            )?;
            if at >= map.paged_until {
                replace(txn, file, &mut map.tail, &mut map.mapped_bytes, rest)?;
                if shape == Shape::Free {
                    spill(txn, file, map)?;
                }
                break;
            }
            if held.is_none() {
                let page = page_at(txn, file, at)?.unwrap_or((map.paged_until, Vec::new()));
                txn.preserve(&keys::extent_page(file, page.0))?;
                held = Some(page);
            }
            if let Some((end, page)) = &mut held {
                if let Some(part) = rest.clip(&(at..*end)) {
                    replace(txn, file, page, &mut map.mapped_bytes, part)?;
                }
                at = *end;
            }
        }
    }
    store(txn, held)
}

/// The page that owns an offset, and where it ends.
fn page_at(txn: &Txn, file: Ino, offset: u64) -> Result<Option<(u64, Vec<Extent>)>> {
    let first = txn
        .scan(keys::extent_page(file, offset + 1))
        .next()
        .transpose()?;
    Ok(first.map(|(key, page)| (keys::number(&key), page)))
}

fn store_page(
    txn: &mut Txn,
    file: Ino,
    end: u64,
    mut page: Vec<Extent>,
    shape: Shape,
) -> Result<()> {
    while page.len() > MAX_PAGE_EXTENTS && shape == Shape::Free {
        store_front(txn, file, &mut page, MAX_PAGE_EXTENTS / 2)?;
    }
    match page.is_empty() {
        true => txn.delete(keys::extent_page(file, end)),
        false => txn.put(keys::extent_page(file, end), &page),
    }
}

fn spill(txn: &mut Txn, file: Ino, map: &mut ExtentMap) -> Result<()> {
    while map.tail.len() > MAX_TAIL_EXTENTS {
        map.paged_until = store_front(txn, file, &mut map.tail, MAX_TAIL_EXTENTS)?;
    }
    Ok(())
}

/// Moves the first `count` extents into a page of their own, and returns where it ends.
fn store_front(txn: &mut Txn, file: Ino, extents: &mut Vec<Extent>, count: usize) -> Result<u64> {
    let front: Vec<Extent> = extents.drain(..count).collect();
    let end = front[count - 1].end();
    txn.put(keys::extent_page(file, end), &front).map(|()| end)
}

/// Returns how many bytes were mapped in the range.
fn cut(txn: &mut Txn, file: Ino, extents: &mut Vec<Extent>, range: &Range<u64>) -> Result<u64> {
    let first = extents.partition_point(|extent| extent.end() <= range.start);
    let last = extents
        .partition_point(|extent| extent.offset < range.end)
        .max(first);
    let (mut released, mut kept) = (0, Vec::new());
    for extent in &extents[first..last] {
        if let Some(part) = extent.clip(range) {
            references::release(txn, Holder::File(file), &part)?;
            released += u64::from(part.length);
        }
        kept.extend(
            [0..range.start, range.end..u64::MAX]
                .iter()
                .filter_map(|side| extent.clip(side)),
        );
    }
    extents.splice(first..last, kept);
    Ok(released)
}

fn replace(
    txn: &mut Txn,
    file: Ino,
    extents: &mut Vec<Extent>,
    mapped_bytes: &mut u64,
    extent: Extent,
) -> Result<()> {
    let released = cut(txn, file, extents, &extent.range())?;
    references::refer(txn, Holder::File(file), &extent)?;
    *mapped_bytes = (*mapped_bytes + u64::from(extent.length)).saturating_sub(released);
    let at = extents.partition_point(|other| other.offset < extent.offset);
    if !extents[..at]
        .last_mut()
        .is_some_and(|before| before.absorb(&extent))
    {
        extents.insert(at, extent);
    }
    Ok(())
}
