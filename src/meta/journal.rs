//! One epoch's journal: a header, then one frame for each transaction, each chained to the last.
//! All copies hold the same bytes, so any frame can be taken from any copy.

use super::changes::{self, Changes, Stored};
use crate::disk::envelope::Envelope;
use crate::pool::{Epoch, Position};
use crate::space::JOURNAL_BYTES;

pub(super) const FOLDER: &str = crate::disk::JOURNAL;
const PADDING_BYTES: std::ops::Range<usize> = 32 << 10..512 << 10;
const FRAME_MAGIC: &[u8; 8] = b"regenTXN";

pub(super) fn name(epoch: Epoch) -> String {
    format!("{FOLDER}/{:08x}", epoch.number)
}

pub(super) fn header(epoch: Epoch) -> Vec<u8> {
    Envelope {
        magic: b"regenJNL",
        salt: epoch.tag,
    }
    .seal(&epoch)
}

/// The zeros to write behind a frame that makes the file longer. The sync of a frame that only
/// fills them in need not wait for the filesystem's own journal.
pub(super) fn padding(end: usize, frame_bytes: usize) -> usize {
    let wanted = end
        .clamp(PADDING_BYTES.start, PADDING_BYTES.end)
        .min(JOURNAL_BYTES - end);
    if 4 * frame_bytes <= wanted { wanted } else { 0 }
}

fn envelope(epoch: Epoch) -> Envelope {
    Envelope {
        magic: FRAME_MAGIC,
        salt: epoch.tag,
    }
}

/// A frame's checksum, its last eight bytes, covers the position before it and so all history.
fn position_after(previous: Position, frame: &[u8]) -> Position {
    let chain = frame.last_chunk().copied().map_or(0, u64::from_le_bytes);
    Position {
        sequence: previous.sequence + 1,
        chain,
    }
}

/// A transaction's frame, and the position after it.
pub(super) fn frame(epoch: Epoch, previous: Position, changes: &Changes) -> (Vec<u8>, Position) {
    let frame = envelope(epoch).seal(&(previous, changes::to_stored(changes)));
    let position = position_after(previous, &frame);
    (frame, position)
}

/// The longest history that some copies of a journal support.
pub(super) struct Replay {
    pub changes: Changes,
    pub position: Position,
    /// Why an acknowledged transaction must be missing, if one must.
    pub loss: Option<&'static str>,
}

pub(super) fn replay(epoch: Epoch, start: Position, copies: &[Vec<u8>]) -> Replay {
    let open = |bytes: &[u8]| envelope(epoch).open::<(Position, Stored)>(bytes).ok();
    let header = header(epoch);
    let (mut changes, mut position, mut offset) = (Changes::new(), start, header.len());
    while let Some((more, frame)) = copies.iter().find_map(|copy| {
        let ((previous, more), length) = open(copy.get(offset..)?)?;
        (previous == position).then(|| (more, &copy[offset..offset + length]))
    }) {
        changes.extend(changes::from_stored(more));
        position = position_after(position, frame);
        offset += frame.len();
    }
    // A frame is written only once the one before it is acknowledged. So a crash can tear the
    // last one, but a sound frame behind a bad one means that the bad one was lost later.
    let has_later_frame = |copy: &Vec<u8>| {
        (offset..copy.len())
            .any(|at| copy[at..].starts_with(FRAME_MAGIC) && open(&copy[at..]).is_some())
    };
    let loss = if position == start && !copies.iter().any(|copy| copy.starts_with(&header)) {
        Some("no copy of the journal can be read")
    } else if copies.iter().any(has_later_frame) {
        Some("the journal has a gap in every copy that can be read")
    } else {
        None
    };
    Replay {
        changes,
        position,
        loss,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const EPOCH: Epoch = Epoch { number: 3, tag: 99 };

    /// A journal of three transactions, and where each frame starts.
    fn journal() -> (Vec<u8>, Vec<usize>) {
        let (mut bytes, mut starts, mut position) =
            (header(EPOCH), Vec::new(), Position::default());
        for key in 0..3 {
            let (frame, next) = frame(
                EPOCH,
                position,
                &Changes::from([(vec![key], Some(vec![key; 9]))]),
            );
            starts.push(bytes.len());
            bytes.extend(frame);
            position = next;
        }
        (bytes, starts)
    }

    fn outcome(copies: &[Vec<u8>]) -> (usize, bool) {
        let replay = replay(EPOCH, Position::default(), copies);
        (replay.changes.len(), replay.loss.is_some())
    }

    #[test]
    fn a_torn_last_frame_is_no_loss() {
        let (bytes, starts) = journal();
        for end in starts[2]..bytes.len() {
            assert_eq!(outcome(&[bytes[..end].to_vec()]), (2, false));
        }
    }

    #[test]
    fn copies_fill_each_others_gaps_and_a_gap_in_all_is_a_loss() {
        let (bytes, starts) = journal();
        let rot = |at: usize| {
            let mut copy = bytes.clone();
            copy[at + 20] ^= 1;
            copy
        };
        assert_eq!(outcome(&[rot(starts[0]), rot(starts[1])]), (3, false));
        assert_eq!(outcome(&[rot(starts[1]), rot(starts[1])]), (1, true));
        assert_eq!(outcome(&[]), (0, true));
    }

    #[test]
    fn mutated_frames_are_replayed_or_left_out() {
        let (bytes, starts) = journal();
        crate::sim::fuzz::assert_mixed(
            crate::sim::fuzz::sealed_mutations(&bytes[starts[0]..starts[1]], EPOCH.tag).map(
                |frame| {
                    outcome(&[[&bytes[..starts[0]], &frame, &bytes[starts[1]..]].concat()]).0 > 0
                },
            ),
        );
    }
}
