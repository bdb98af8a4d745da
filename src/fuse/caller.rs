//! Who made a request. It names only a user and a group, so the rest comes from `/proc`.

use std::cell::OnceCell;

use fuser::Request;

use crate::fs::{Caller, Capability};

pub(super) struct Process {
    pid: u32,
    uid: Option<u32>,
    gid: Option<u32>,
    /// What the kernel has said of `CAP_FSETID`, which some requests carry.
    keeps_set_id: Option<bool>,
    status: OnceCell<Option<String>>,
}

impl Process {
    pub(super) fn of(request: &Request, keeps_set_id: Option<bool>) -> Process {
        Process {
            pid: request.pid(),
            uid: request.uid(),
            gid: request.gid(),
            keeps_set_id,
            status: OnceCell::new(),
        }
    }

    /// `None` if the process is hidden from us, or acts for another user as the NFS server does.
    fn field(&self, name: &str) -> Option<&str> {
        let read = || {
            let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid)).ok()?;
            let filesystem_uid = field_in(&status, "Uid:")?.split_whitespace().nth(3)?;
            (filesystem_uid.parse().ok() == self.uid).then_some(status)
        };
        field_in(self.status.get_or_init(read).as_ref()?, name)
    }

    /// Capabilities in a user namespace of its own mostly count for nothing here.
    fn shares_our_users(&self) -> bool {
        let map = |process: &str| std::fs::read(format!("/proc/{process}/uid_map")).ok();
        map(&self.pid.to_string()) == map("self")
    }
}

fn field_in<'a>(status: &'a str, name: &str) -> Option<&'a str> {
    let value = status.lines().find_map(|line| line.strip_prefix(name));
    value.map(str::trim)
}

impl Caller for Process {
    fn uid(&self) -> Option<u32> {
        self.uid
    }

    fn is_in_group(&self, gid: u32) -> bool {
        let lists = |groups: &str| groups.split_whitespace().any(|it| it.parse() == Ok(gid));
        self.gid == Some(gid) || self.field("Groups:").is_some_and(lists)
    }

    fn has(&self, capability: Capability) -> bool {
        if let (Capability::KeepSetId, Some(known)) = (capability, self.keeps_set_id) {
            return known;
        }
        match self
            .field("CapEff:")
            .and_then(|it| u64::from_str_radix(it, 16).ok())
        {
            Some(set) if set >> capability as u8 & 1 == 0 => false,
            // The kernel honours this one for the files of any namespace's users.
            Some(_) => matches!(capability, Capability::SetCapabilities) || self.shares_our_users(),
            None => self.uid == Some(0),
        }
    }
}
