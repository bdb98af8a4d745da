//! When a file loses its setuid and setgid bits. The kernel leaves that to us, and the rules are
//! those that it applies to ext4.

use crate::meta::{Body, Inode};

pub(super) const SET_ID_BITS: u32 = libc::S_ISUID | libc::S_ISGID;

#[derive(Clone, Copy)]
pub(crate) enum Capability {
    /// `CAP_FOWNER`
    ActAsOwner = 3,
    /// `CAP_FSETID`
    KeepSetId = 4,
    /// `CAP_SYS_ADMIN`
    Administer = 21,
    /// `CAP_SETFCAP`
    SetCapabilities = 31,
}

/// Who asks. Only `uid` is cheap to answer.
pub(crate) trait Caller {
    fn uid(&self) -> Option<u32>;
    fn is_in_group(&self, gid: u32) -> bool;
    fn has(&self, capability: Capability) -> bool;
}

pub(super) fn may_keep_setgid(inode: &Inode, caller: &dyn Caller) -> bool {
    caller.is_in_group(inode.gid) || caller.has(Capability::KeepSetId)
}

/// Setgid without group execution is no privilege, and stays for those who could have set it.
pub(super) fn without_privileges(inode: &Inode, caller: &dyn Caller) -> u32 {
    let is_harmless = inode.mode & (libc::S_ISGID | libc::S_IXGRP) == libc::S_ISGID;
    match inode.body {
        Body::Directory { .. } => inode.mode,
        _ if is_harmless && may_keep_setgid(inode, caller) => inode.mode & !libc::S_ISUID,
        _ => inode.mode & !SET_ID_BITS,
    }
}
