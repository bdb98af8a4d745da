//! Serves one modelled disk over FUSE, in a process of its own. Its bytes are in memory.
//!
//! The file `disk` is for a loop device. Reading `counts` also makes the disk forget what it has read.

use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::time::{Duration, Instant, UNIX_EPOCH};

use fuser::*;
use memmap2::{MmapMut, MmapOptions};
use parking_lot::{Condvar, Mutex, RwLock};

use super::mechanism::{Mechanism, SEGMENT_BYTES};

const DISK: INodeNo = INodeNo(2);
const COUNTS: INodeNo = INodeNo(3);
const TTL: Duration = Duration::from_secs(3600);
const QUEUE_DEPTH: usize = 32;

#[derive(Default)]
struct State {
    mechanism: Mechanism,
    /// Where the reads start that wait for the head.
    queue: Vec<u64>,
    is_reading: bool,
}

struct Server {
    started: Instant,
    size: u64,
    bytes: RwLock<MmapMut>,
    state: Mutex<State>,
    head_has_moved: Condvar,
}

/// Returns when it is unmounted.
pub fn serve(point: &Path, size: usize) {
    let server = Server {
        started: Instant::now(),
        size: size as u64,
        bytes: RwLock::new(
            MmapOptions::new()
                .len(size)
                .no_reserve_swap()
                .map_anon()
                .unwrap(),
        ),
        state: Mutex::default(),
        head_has_moved: Condvar::new(),
    };
    let mut config = Config::default();
    config.n_threads = Some(QUEUE_DEPTH);
    Session::new(server, point, &config).unwrap().run().unwrap();
}

impl Server {
    fn now(&self) -> f64 {
        self.started.elapsed().as_secs_f64()
    }

    fn sleep_until(&self, time: f64) {
        std::thread::sleep(Duration::from_secs_f64((time - self.now()).max(0.0)));
    }

    /// The head sweeps upward, and starts over from the lowest.
    fn await_read(&self, start: u64, end: u64) {
        let mut state = self.state.lock();
        state.queue.push(start);
        self.head_has_moved.wait_while(&mut state, |state| {
            let floor = state.mechanism.head.saturating_sub(SEGMENT_BYTES);
            state.is_reading
                || state.queue.iter().min_by_key(|at| at.wrapping_sub(floor)) != Some(&start)
        });
        let place = state.queue.iter().position(|at| *at == start).unwrap();
        state.queue.swap_remove(place);
        state.is_reading = true;
        let done = state.mechanism.read(self.now(), start..end);
        drop(state);
        self.sleep_until(done);
        self.state.lock().is_reading = false;
        self.head_has_moved.notify_all();
    }

    fn attributes(&self, ino: INodeNo) -> FileAttr {
        FileAttr {
            ino,
            size: if ino == DISK { self.size } else { 0 },
            blocks: 0,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: if ino == INodeNo::ROOT {
                FileType::Directory
            } else {
                FileType::RegularFile
            },
            perm: 0o700,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: 4096,
            flags: 0,
        }
    }
}

impl Filesystem for Server {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        config.add_capabilities(InitFlags::FUSE_ASYNC_DIO).unwrap();
        config.set_max_write(1 << 20).unwrap();
        Ok(())
    }

    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let ino = if name == "disk" { DISK } else { COUNTS };
        reply.entry(&TTL, &self.attributes(ino), Generation(0));
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&TTL, &self.attributes(ino));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        if ino == COUNTS {
            let mechanism = &mut self.state.lock().mechanism;
            mechanism.forget_reads();
            let text = serde_json::to_vec(&mechanism.counts).unwrap();
            return reply.data(if offset == 0 { &text } else { &[] });
        }
        let end = self.size.min(offset + u64::from(length));
        self.await_read(offset, end);
        reply.data(&self.bytes.read()[offset as usize..end as usize]);
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let accepted = self
            .state
            .lock()
            .mechanism
            .write(self.now(), offset..offset + data.len() as u64);
        self.head_has_moved.notify_all();
        self.bytes.write()[offset as usize..][..data.len()].copy_from_slice(data);
        self.sleep_until(accepted);
        reply.written(data.len() as u32);
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let done = self.state.lock().mechanism.flush(self.now());
        self.sleep_until(done);
        reply.ok();
    }
}
