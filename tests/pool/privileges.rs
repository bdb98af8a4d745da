//! Who keeps a file's setuid and setgid bits and its capabilities through which call, beside ext4.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt, chown};
use std::path::Path;

use rustix::fs::{FallocateFlags, XattrFlags};
use rustix::thread::CapabilitySet;

use crate::harness::lab::Lab;
use crate::harness::users::User;
use crate::harness::{Pool, files};

const OWNER: u32 = 1001;
const GROUP: u32 = 2001;
const STRANGER: User = User::plain(1002, 2002);
const USERS: [User; 9] = [
    User::plain(OWNER, GROUP),
    User {
        groups: &[2003],
        ..User::plain(OWNER, 2002)
    },
    User::plain(1002, GROUP),
    User {
        groups: &[GROUP],
        ..STRANGER
    },
    STRANGER,
    User {
        capabilities: CapabilitySet::FSETID,
        ..STRANGER
    },
    User {
        capabilities: CapabilitySet::FOWNER.union(CapabilitySet::SYS_ADMIN),
        ..STRANGER
    },
    User::plain(0, 0),
    User {
        capabilities: CapabilitySet::all(),
        ..User::plain(0, 0)
    },
];
const MODES: [u32; 5] = [0o6777, 0o6666, 0o2666, 0o4755, 0o666];
const CAPABILITY: &str = "security.capability";
/// `cap_net_raw=p`
const NET_RAW: [u8; 20] = [
    0, 0, 0, 2, 0, 0x20, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0,
];

fn to_write(path: &Path, flags: i32) -> io::Result<File> {
    File::options()
        .read(true)
        .write(true)
        .custom_flags(flags)
        .open(path)
}

fn allocate(path: &Path, flags: FallocateFlags) -> io::Result<()> {
    Ok(rustix::fs::fallocate(to_write(path, 0)?, flags, 0, 4096)?)
}

fn set_mode(path: &Path, mode: u32) -> io::Result<()> {
    fs::set_permissions(path, fs::Permissions::from_mode(mode))
}

fn set_access_list(path: &Path) -> io::Result<()> {
    let entries = [1, 2, 4, 0x10, 0x20].map(|tag| [tag, 0, 6, 0, 9, 0, 0, 0]);
    let list = [&[2, 0, 0, 0], entries.as_flattened()].concat();
    Ok(rustix::fs::setxattr(
        path,
        "system.posix_acl_access",
        &list,
        XattrFlags::empty(),
    )?)
}

type Call = fn(&Path) -> io::Result<()>;

const CALLS: [(&str, Call); 16] = [
    ("write", |path| to_write(path, 0)?.write_all(b"x")),
    ("direct write", |path| {
        to_write(path, libc::O_DIRECT)?.write_all_at(&memmap2::MmapMut::map_anon(4096)?, 0)
    }),
    ("map", |path| {
        let mut map = files::map(&to_write(path, 0)?);
        map.fill(1);
        map.flush()
    }),
    ("truncate", |path| to_write(path, 0)?.set_len(1)),
    ("open to truncate", |path| {
        to_write(path, libc::O_TRUNC).map(drop)
    }),
    ("allocate", |path| allocate(path, FallocateFlags::empty())),
    ("punch", |path| {
        allocate(path, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE)
    }),
    ("copy", |path| {
        let file = to_write(path, 0)?;
        Ok(
            rustix::fs::copy_file_range(&file, Some(&mut 0), &file, Some(&mut 4096), 9)
                .map(drop)?,
        )
    }),
    ("chown to nothing", |path| chown(path, None, None)),
    ("chown to the same", |path| chown(path, Some(OWNER), None)),
    ("chown", |path| chown(path, Some(1003), None)),
    ("chgrp", |path| chown(path, None, Some(2003))),
    ("chmod", |path| set_mode(path, 0o6775)),
    ("setfacl", set_access_list),
    ("touch", |path| {
        File::open(path)?.set_modified(std::time::UNIX_EPOCH)
    }),
    ("rename", |path| fs::rename(path, path)),
];

/// What the call gave, and what it left.
fn outcome(path: &Path, (mode, has_capability): (u32, bool), user: User, call: Call) -> String {
    // Never opened, since the kernel tells of a close only some time later.
    rustix::fs::mknodat(
        rustix::fs::CWD,
        path,
        rustix::fs::FileType::RegularFile,
        rustix::fs::Mode::empty(),
        0,
    )
    .unwrap();
    let name = std::ffi::CString::new(path.as_os_str().as_encoded_bytes()).unwrap();
    // SAFETY: the name ends in a NUL.
    assert_eq!(unsafe { libc::truncate(name.as_ptr(), 8192) }, 0);
    chown(path, Some(OWNER), Some(GROUP)).unwrap();
    set_mode(path, mode).unwrap();
    rustix::fs::setxattr(path, "trusted.note", b"", XattrFlags::empty()).unwrap();
    if has_capability {
        rustix::fs::setxattr(path, CAPABILITY, &NET_RAW, XattrFlags::empty()).unwrap();
    }
    let (answer, names) = user.does(|| {
        let answer = call(path).map_err(|error| error.raw_os_error());
        (answer, rustix::fs::listxattr(path, &mut [0u8; 200]))
    });
    // Only the mode, which the kernel answers from its cache if it can.
    let flags = (rustix::fs::AtFlags::empty(), rustix::fs::StatxFlags::MODE);
    let mode = rustix::fs::statx(rustix::fs::CWD, path, flags.0, flags.1)
        .unwrap()
        .stx_mode;
    let seen = path.metadata().unwrap();
    format!(
        "{answer:?}, mode {mode:o}, owner {}:{}, attributes {names:?}",
        seen.uid(),
        seen.gid()
    )
}

#[test]
#[ignore = "needs root"]
fn every_call_by_every_user_leaves_the_privileges_that_it_leaves_on_ext4() {
    let (lab, pool) = (Lab::new(&[128]), Pool::mounted(3, ""));
    let ext4 = &lab.devices[0].point;
    let (mut number, mut differences) = (0, Vec::new());
    for (name, call) in CALLS {
        for user in USERS {
            for before in MODES
                .into_iter()
                .flat_map(|mode| [(mode, false), (mode, true)])
            {
                number += 1;
                let [ours, theirs] = [&pool.mnt, ext4]
                    .map(|root| outcome(&root.join(number.to_string()), before, user, call));
                if ours != theirs {
                    differences.push(format!(
                        "{name} of {:o}, {} by {user:?}:\n  {ours}\n  {theirs} on ext4",
                        before.0, before.1
                    ));
                }
            }
        }
    }
    assert!(
        differences.is_empty(),
        "{} of {number}:\n{}",
        differences.len(),
        differences.join("\n")
    );
}

#[test]
#[ignore = "needs root"]
fn what_is_made_in_a_setgid_directory_gets_the_mode_and_group_that_it_gets_on_ext4() {
    let (lab, pool) = (Lab::new(&[64]), Pool::mounted(3, ""));
    let ext4 = &lab.devices[0].point;
    let [ours, theirs] = [&pool.mnt, ext4].map(|root| {
        let folder = root.join("shared");
        fs::create_dir(&folder)
            .and_then(|()| chown(&folder, None, Some(GROUP)))
            .unwrap();
        set_mode(&folder, 0o2777).unwrap();
        for (number, user) in USERS.into_iter().enumerate() {
            user.does(|| {
                fs::create_dir(folder.join(format!("folder{number}"))).unwrap();
                for mode in MODES {
                    let path = folder.join(format!("{number}-{mode:o}"));
                    File::options()
                        .write(true)
                        .create_new(true)
                        .mode(mode)
                        .open(path)
                        .unwrap();
                }
            });
        }
        let seen = files::below(&folder)
            .into_iter()
            .map(|path| path.metadata().unwrap());
        seen.map(|it| (it.mode(), it.uid(), it.gid()))
            .collect::<Vec<_>>()
    });
    assert_eq!(ours, theirs);
}
