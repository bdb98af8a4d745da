//! `regenfs helper`: answers tasks about the shards under some directories. It writes nothing,
//! and builds every name that it opens from numbers.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::wire::{self, Answer, MAX_PAYLOAD_BYTES, Task};
use crate::code::Stage;
use crate::disk::{Drive, Host, Lane};
use crate::pool::{DiskId, Identity, PoolId, Settings};
use crate::stripe::blocks::{ShardReader, spans_of};
use crate::stripe::encoding::Encoding;

const THREADS: usize = 4;

struct Server {
    host: Arc<dyn Host>,
    paths: Vec<PathBuf>,
    disks: Mutex<BTreeMap<DiskId, Found>>,
}

struct Found {
    pool: PoolId,
    path: PathBuf,
    /// Open only while tasks use it, so that it can be unmounted.
    drive: Weak<Drive>,
}

/// A task that has passed its checks.
enum Checked {
    Announce,
    Verify(Arc<Encoding>, usize),
    Compute(Arc<Encoding>, Stage, std::ops::Range<usize>),
}

/// Returns at the end of the input, or with an error at the first thing that is not a sound task.
pub(crate) fn serve(
    host: Arc<dyn Host>,
    paths: Vec<PathBuf>,
    mut input: impl Read,
    mut output: impl Write + Send,
) -> io::Result<()> {
    wire::greet(&mut output)?;
    wire::expect_greeting(&mut input)?;
    let (server, output) = (
        Server {
            host,
            paths,
            disks: Mutex::default(),
        },
        Mutex::new(output),
    );
    let (queue, tasks) = crossbeam_channel::bounded::<(u64, Checked)>(THREADS);
    let work = || {
        for (number, task) in &tasks {
            let (answer, payload) = server.answer(task).unwrap_or((Answer::Damaged, Vec::new()));
            let output = &mut *output.lock();
            let frame = wire::frame(number, &answer, payload.len());
            // If nobody listens any more, the input ends too.
            let _ = output
                .write_all(&frame)
                .and_then(|()| output.write_all(&payload))
                .and_then(|()| output.flush());
        }
    };
    std::thread::scope(|scope| {
        let queue = queue;
        (0..THREADS).for_each(|_| drop(scope.spawn(work)));
        while let Some((number, task, _)) = wire::read_frame(&mut input, 0)? {
            let task =
                check(task).ok_or_else(|| io::Error::other("a task is malformed or too large"))?;
            let _ = queue.send((number, task));
        }
        Ok(())
    })
}

fn check(task: Task) -> Option<Checked> {
    let is_sized = |encoding: &Encoding| {
        (1..=MAX_PAYLOAD_BYTES).contains(&encoding.shard_bytes()) && encoding.code.len() < 1 << 16
    };
    match task {
        Task::Announce => Some(Checked::Announce),
        Task::Verify { encoding, shard } => (is_sized(&encoding) && shard < encoding.shards.len())
            .then(|| Checked::Verify(Arc::new(encoding), shard)),
        Task::Compute {
            encoding,
            stage,
            columns,
        } => {
            let stage = Stage::from_bytes(&stage)?;
            let has_cell = |cell: &crate::code::Cell| {
                cell.shard < encoding.shards.len() && cell.index < encoding.cells_per_shard as usize
            };
            let is_sound = is_sized(&encoding)
                && !columns.is_empty()
                && columns.end <= encoding.cell_bytes as usize
                && stage.reads().iter().all(has_cell)
                && stage.reads().len().max(stage.pieces())
                    <= MAX_PAYLOAD_BYTES / encoding.cell_bytes as usize;
            is_sound.then(|| Checked::Compute(Arc::new(encoding), stage, columns))
        }
    }
}

impl Server {
    /// `None` if a shard is not there, or not sound.
    fn answer(&self, task: Checked) -> Option<(Answer, Vec<u8>)> {
        match task {
            Checked::Announce => Some((self.announce(), Vec::new())),
            Checked::Verify(encoding, shard) => {
                let (pool, drive) = self.drive(&encoding, shard)?;
                let verdict = ShardReader::start(
                    &drive,
                    Lane::Background,
                    &encoding,
                    shard,
                    None,
                    move |reader| reader.verify(pool),
                );
                let verdict = verdict.wait().ok().filter(|verdict| verdict.is_sound())?;
                Some((
                    Answer::Verified {
                        hash: verdict.hash,
                        bytes_read: verdict.bytes_read,
                    },
                    Vec::new(),
                ))
            }
            Checked::Compute(encoding, stage, columns) => {
                let start = |cells: &[crate::code::Cell]| {
                    let (shard, spans) = (cells[0].shard, spans_of(&encoding, cells, &columns));
                    let (_, drive) = self.drive(&encoding, shard)?;
                    let read = ShardReader::start(
                        &drive,
                        Lane::Background,
                        &encoding,
                        shard,
                        None,
                        move |reader| reader.load(&spans),
                    );
                    Some((shard, read))
                };
                let reads = stage
                    .reads()
                    .chunk_by(|a, b| a.shard == b.shard)
                    .map(start)
                    .collect::<Option<Vec<_>>>()?;
                let sound = reads.into_iter().map(|(shard, read)| {
                    Some((
                        shard,
                        read.wait().ok().filter(|it| it.bad_blocks.is_empty())?,
                    ))
                });
                let loaded = sound.collect::<Option<BTreeMap<_, _>>>()?;
                let inputs = stage
                    .reads()
                    .iter()
                    .map(|cell| loaded[&cell.shard].slice(&encoding.span(*cell, &columns)));
                let mut payload = vec![0; stage.pieces() * columns.len()];
                stage.run(
                    &inputs.collect::<Vec<_>>(),
                    &mut payload.chunks_mut(columns.len()).collect::<Vec<_>>(),
                );
                Some((
                    Answer::Computed {
                        bytes_read: loaded.values().map(|it| it.bytes_read).sum(),
                    },
                    payload,
                ))
            }
        }
    }

    fn announce(&self) -> Answer {
        let timeout = Settings::default().disk_timeout;
        let look = |path: &PathBuf| {
            let drive = Drive::new(&self.host, path, timeout);
            Some((
                Identity::of(
                    &drive
                        .submit(Lane::Read, |disk, _| disk.label())
                        .wait()
                        .ok()?,
                )?,
                drive,
            ))
        };
        let mut found: Vec<(Identity, Arc<Drive>)> = self.paths.iter().filter_map(look).collect();
        // Of two copies of a disk, the later is kept.
        found.sort_by_key(|(identity, _)| identity.epoch);
        *self.disks.lock() = found
            .iter()
            .map(|(it, drive)| {
                (
                    it.disk,
                    Found {
                        pool: it.pool,
                        path: drive.path().to_owned(),
                        drive: Weak::new(),
                    },
                )
            })
            .collect();
        Answer::Disks(found.into_iter().map(|(identity, _)| identity).collect())
    }

    fn drive(&self, encoding: &Encoding, shard: usize) -> Option<(PoolId, Arc<Drive>)> {
        let mut disks = self.disks.lock();
        let found = disks.get_mut(&encoding.shards[shard].disk?)?;
        let open = || Drive::new(&self.host, &found.path, Settings::default().disk_timeout);
        let drive = found.drive.upgrade().unwrap_or_else(open);
        found.drive = Arc::downgrade(&drive);
        Some((found.pool, drive))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{Cell, Codec, Minimize, Request};
    use crate::sim::fuzz;
    use crate::stripe::encoding::{EncodingId, Shard, StripeId};

    #[test]
    fn mutated_tasks_are_run_or_refused() {
        let codec = Codec::parse("det:n=6,k=4,m=3").unwrap();
        let request =
            Request::new((0..4).map(|index| Cell { shard: 5, index })).minimize(Minimize::Sent);
        let stage = codec.plan(&request).unwrap().stages()[0].to_bytes();
        let shards = vec![
            Shard {
                disk: Some(DiskId(1)),
                hash: 0,
                bad_blocks: Vec::new()
            };
            6
        ];
        let id = EncodingId {
            epoch: 1,
            serial: 1,
        };
        let encoding = Encoding {
            stripe: StripeId(1),
            id,
            code: codec.spec().into(),
            bytes: 900,
            cell_bytes: 64,
            cells_per_shard: 4,
            shards,
        };
        let valid = wire::frame(
            1,
            &Task::Compute {
                encoding,
                stage,
                columns: 0..64,
            },
            0,
        );
        fuzz::assert_mixed(fuzz::mutations(&valid).map(|bytes| {
            let task = wire::read_frame(&mut &bytes[..], 0)
                .ok()
                .flatten()
                .and_then(|(_, task, _)| check(task));
            if let Some(Checked::Compute(_, stage, _)) = &task {
                let mut pieces = vec![0; stage.pieces() * 64];
                stage.run(
                    &vec![&[1; 64][..]; stage.reads().len()],
                    &mut pieces.chunks_mut(64).collect::<Vec<_>>(),
                );
            }
            task.is_some()
        }));
    }
}
