//! Acting as another user, on one thread. Needs root.

use rustix::process::{Gid, Uid};
use rustix::thread::{self, CapabilitySet, CapabilitySets};

#[derive(Clone, Copy, Debug)]
pub struct User {
    pub uid: u32,
    pub gid: u32,
    pub groups: &'static [u32],
    pub capabilities: CapabilitySet,
}

impl User {
    pub const fn plain(uid: u32, gid: u32) -> User {
        User {
            uid,
            gid,
            groups: &[],
            capabilities: CapabilitySet::empty(),
        }
    }

    pub fn does<T: Send>(self, work: impl FnOnce() -> T + Send) -> T {
        let act = || {
            let (uid, gid) = (Uid::from_raw(self.uid), Gid::from_raw(self.gid));
            let groups: Vec<Gid> = self.groups.iter().map(|gid| Gid::from_raw(*gid)).collect();
            let kept = self.capabilities & thread::capabilities(None).unwrap().permitted;
            thread::set_keep_capabilities(true).unwrap();
            thread::set_thread_groups(&groups).unwrap();
            thread::set_thread_res_gid(gid, gid, gid).unwrap();
            thread::set_thread_res_uid(uid, uid, uid).unwrap();
            let sets = CapabilitySets {
                effective: kept,
                permitted: kept,
                inheritable: CapabilitySet::empty(),
            };
            thread::set_capabilities(None, sets).unwrap();
            work()
        };
        std::thread::scope(|scope| scope.spawn(act).join().unwrap())
    }
}
