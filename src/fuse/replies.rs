//! The replies that a pool's mount and a snapshot's give alike.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{
    Errno, INodeNo, InitFlags, KernelConfig, ReplyDirectory, ReplyStatfs, ReplyXattr, Request,
};

use super::caller::Process;
use super::translate::{BLOCK_BYTES, file_type};
use crate::error::Result;
use crate::fs::{Caller, Capability, Filesystem, Listed};
use crate::meta::Ino;
use crate::text::MAX_NAME_BYTES;

/// The least that one entry takes in a listing, without and with its attributes.
pub(super) const ENTRY_BYTES: usize = 32;
pub(super) const ENTRY_PLUS_BYTES: usize = 160;

/// Answers with the error, or else as the last argument says.
macro_rules! answer {
    ($reply:ident, $result:expr, $value:pat => $ok:expr) => {
        match $result {
            Ok($value) => $ok,
            Err(error) => $reply.error($crate::fuse::translate::errno(error)),
        }
    };
}
pub(super) use answer;

pub(super) fn ask_for(capabilities: &[InitFlags], config: &mut KernelConfig) {
    for &capability in capabilities {
        if config.add_capabilities(capability).is_err() {
            log::debug!("the kernel lacks {capability:?}");
        }
    }
}

/// Gives entries to `add` until it says that the reply is full.
pub(super) fn fill(
    fs: &Filesystem,
    listed: Result<Vec<Listed>>,
    add: impl FnMut(&Listed) -> bool,
) -> Result<()> {
    listed.map(|listed| {
        fs.note_listed(&listed[..listed.iter().position(add).unwrap_or(listed.len())])
    })
}

/// A listing without attributes. `number` gives what the kernel calls an inode.
pub(super) fn names(
    fs: &Filesystem,
    listed: Result<Vec<Listed>>,
    number: fn(Ino) -> INodeNo,
    mut reply: ReplyDirectory,
) {
    let added = fill(fs, listed, |Listed { cookie, entry }| {
        reply.add(
            number(entry.ino),
            *cookie,
            file_type(entry.kind),
            OsStr::from_bytes(&entry.name),
        )
    });
    answer!(reply, added, () => reply.ok());
}

pub(super) fn capacity(fs: &Filesystem, reply: ReplyStatfs) {
    let capacity = fs.capacity();
    let (used, free) = (
        capacity.used_bytes.div_ceil(BLOCK_BYTES.into()),
        capacity.free_bytes / u64::from(BLOCK_BYTES),
    );
    // As on btrfs, zero inodes says that there is no fixed number.
    reply.statfs(
        used + free,
        free,
        free,
        0,
        0,
        BLOCK_BYTES,
        MAX_NAME_BYTES as u32,
        BLOCK_BYTES,
    );
}

pub(super) fn attribute_bytes(bytes: Result<Vec<u8>>, room: u32, reply: ReplyXattr) {
    answer!(reply, bytes, bytes => match room {
        0 => reply.size(bytes.len() as u32),
        _ if bytes.len() > room as usize => reply.error(Errno::ERANGE),
        _ => reply.data(&bytes),
    });
}

pub(super) fn attribute_names(
    fs: &Filesystem,
    request: &Request,
    file: Ino,
    room: u32,
    reply: ReplyXattr,
) {
    let caller = Process::of(request, None);
    let names = fs.list_attributes(file, || caller.has(Capability::Administer));
    let terminated = |names: Vec<Vec<u8>>| {
        names
            .into_iter()
            .flat_map(|name| name.into_iter().chain([0]))
            .collect()
    };
    attribute_bytes(names.map(terminated), room, reply);
}
