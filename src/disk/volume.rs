//! Which store of free space a directory is on. `st_dev` does not say: each btrfs subvolume and ZFS
//! dataset has its own, and all the drives behind one network mount have the same.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;

use rustix::fs::{AtFlags, StatxFlags};
use twox_hash::XxHash3_64;

const BTRFS: u32 = 0x9123_683e;
const BCACHEFS: u32 = 0xca45_1a4e;
const ZFS: u32 = 0x2fc1_2fc1;
const OVERLAY: u32 = 0x794c_7630;
/// FUSE, NFS, CIFS, SMB2, 9P and Ceph.
const SERVED: [u32; 6] = [
    0x6573_5546,
    0x6969,
    0xff53_4d42,
    0xfe53_4d42,
    0x0102_1997,
    0x00c3_6400,
];

#[derive(Clone, Copy)]
pub(super) struct Volume {
    pub device: u64,
    pub is_remote: bool,
    pub is_networked: bool,
}

impl Volume {
    pub(super) fn of(folder: &File) -> io::Result<Volume> {
        let kind = rustix::fs::fstatfs(folder)?.f_type as u32;
        let name =
            matches!(kind, BTRFS | BCACHEFS | ZFS).then(|| filesystem_name(folder, kind == ZFS));
        let device = folder.metadata()?.dev();
        Ok(Volume {
            device: match name.flatten() {
                Some(name) => XxHash3_64::oneshot(name.as_bytes()),
                None => device,
            },
            is_remote: SERVED.contains(&kind) || kind == OVERLAY,
            // FUSE over a block device, such as ntfs-3g, is in this machine.
            is_networked: SERVED.contains(&kind) && rustix::fs::major(device) == 0,
        })
    }
}

/// From the mount table: the superblock's device, or the name of the ZFS pool.
fn filesystem_name(folder: &File, is_zfs: bool) -> Option<String> {
    let mount = rustix::fs::statx(folder, "", AtFlags::EMPTY_PATH, StatxFlags::MNT_ID)
        .ok()?
        .stx_mnt_id;
    let table = std::fs::read("/proc/self/mountinfo").ok()?;
    let table = String::from_utf8_lossy(&table);
    let mut fields = table
        .lines()
        .find_map(|line| line.strip_prefix(&format!("{mount} ")))?
        .split(' ');
    let name = match is_zfs {
        true => fields
            .skip_while(|field| *field != "-")
            .nth(2)?
            .split('/')
            .next(),
        false => fields.nth(1),
    };
    name.map(str::to_owned)
}
