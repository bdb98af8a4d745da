//! Extended attributes, access lists among them.

use super::Filesystem;
use super::acl::{self, Acl};
use super::privileges::{Caller, Capability, SET_ID_BITS, may_keep_setgid};
use crate::error::{Errno, Result};
use crate::meta::{Body, Ino, Inode, Txn, attributes, keys};

/// For the names and values of one inode's attributes together.
const MAX_ATTRIBUTE_BYTES: usize = 128 << 10;
const CAPABILITIES: &[u8] = b"security.capability";
const PRIVILEGED: &[u8] = b"trusted.";

fn check_name(name: &[u8]) -> Result<()> {
    let namespaces: [&[u8]; 3] = [b"user.", b"security.", PRIVILEGED];
    match namespaces
        .iter()
        .find_map(|namespace| name.strip_prefix(*namespace))
    {
        Some([]) => Err(Errno::INVAL.into()),
        None if name != acl::ACCESS && name != acl::DEFAULT => Err(Errno::OPNOTSUPP.into()),
        _ => Ok(()),
    }
}

fn get(txn: &Txn, ino: Ino, inode: &Inode, name: &[u8]) -> Result<Option<Vec<u8>>> {
    if inode.attribute_bytes == 0 {
        Ok(None)
    } else {
        attributes::get(txn, ino, name)
    }
}

/// Sets or removes one attribute. The caller stores the inode.
fn set(
    txn: &mut Txn,
    ino: Ino,
    inode: &mut Inode,
    name: &[u8],
    value: Option<Vec<u8>>,
) -> Result<()> {
    let size = |value: &Option<Vec<u8>>| value.as_ref().map_or(0, |value| name.len() + value.len());
    let old = get(txn, ino, inode, name)?;
    let total = (inode.attribute_bytes as usize + size(&value)).saturating_sub(size(&old));
    if total > MAX_ATTRIBUTE_BYTES {
        return Err(Errno::NOSPC.into());
    }
    inode.attribute_bytes = total as u32;
    if value.is_none() && old.is_none() {
        return Ok(());
    }
    attributes::set(txn, ino, name, value)
}

pub(super) fn names(txn: &Txn, ino: Ino, inode: &Inode) -> Result<Vec<Vec<u8>>> {
    if inode.attribute_bytes == 0 {
        return Ok(Vec::new());
    }
    Ok(attributes::all(txn, ino)?
        .into_iter()
        .map(|(name, _)| name)
        .collect())
}

/// Applies the directory's default list to a new inode, or if it has none the umask.
pub(super) fn inherit(
    txn: &mut Txn,
    directory: (Ino, &Inode),
    ino: Ino,
    inode: &mut Inode,
    umask: u32,
) -> Result<()> {
    let Some(default) = get(txn, directory.0, directory.1, acl::DEFAULT)? else {
        inode.mode &= !(umask & 0o777);
        return Ok(());
    };
    let mut access = Acl::parse(&default)?;
    inode.mode &= access.mode() | !0o777;
    access.set_mode(inode.mode);
    set(txn, ino, inode, acl::ACCESS, access.to_attribute())?;
    let is_directory = matches!(inode.body, Body::Directory { .. });
    set(
        txn,
        ino,
        inode,
        acl::DEFAULT,
        is_directory.then_some(default),
    )
}

impl Filesystem {
    pub(crate) fn get_attribute(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        check_name(name)?;
        Ok(self
            .store
            .read(|txn| get(txn, ino, &super::inode(txn, ino)?, name))?
            .ok_or(Errno::NODATA)?)
    }

    pub(crate) fn list_attributes(
        &self,
        ino: Ino,
        is_administrator: impl Fn() -> bool,
    ) -> Result<Vec<Vec<u8>>> {
        let mut names = self
            .store
            .read(|txn| names(txn, ino, &super::inode(txn, ino)?))?;
        names.retain(|name| !name.starts_with(PRIVILEGED) || is_administrator());
        Ok(names)
    }

    /// Sets an attribute, or removes it. `must_exist` is `XATTR_REPLACE`, or if false `XATTR_CREATE`.
    pub(crate) fn set_attribute(
        &self,
        ino: Ino,
        name: &[u8],
        value: Option<&[u8]>,
        must_exist: Option<bool>,
        caller: &dyn Caller,
    ) -> Result<()> {
        check_name(name)?;
        match value {
            Some(_) => self.make_room_for_records()?,
            None => self.make_room_for_versions(|_| Ok(ino))?,
        }
        self.content.change(|_, txn| {
            txn.check_present(ino)?;
            let mut inode = super::inode(txn, ino)?;
            // The kernel asks for this ahead of a change that the caller may yet be refused.
            let is_premature =
                name == CAPABILITIES && value.is_none() && inode.mode & SET_ID_BITS != 0;
            if is_premature && !caller.has(Capability::SetCapabilities) {
                return Ok(());
            }
            let is_list = name == acl::ACCESS || name == acl::DEFAULT;
            match (must_exist, get(txn, ino, &inode, name)?) {
                (Some(true), None) if !is_list => return Err(Errno::NODATA.into()),
                (Some(false), Some(_)) if !is_list => return Err(Errno::EXIST.into()),
                _ => {}
            }
            let list = value.filter(|_| is_list).map(Acl::parse).transpose()?;
            let mut value = value.map(<[u8]>::to_vec);
            if let Some(list) = list.filter(|_| name == acl::ACCESS) {
                inode.mode = inode.mode & !0o777 | list.mode();
                if inode.mode & libc::S_ISGID != 0 && !may_keep_setgid(&inode, caller) {
                    inode.mode &= !libc::S_ISGID;
                }
                value = list.to_attribute();
            }
            set(txn, ino, &mut inode, name, value)?;
            txn.put(
                keys::inode(ino),
                &Inode {
                    changed: self.now(),
                    ..inode
                },
            )
        })
    }
}

pub(super) fn fit_acl_to_mode(txn: &mut Txn, ino: Ino, inode: &mut Inode) -> Result<()> {
    let Some(list) = get(txn, ino, inode, acl::ACCESS)? else {
        return Ok(());
    };
    let mut list = Acl::parse(&list)?;
    list.set_mode(inode.mode);
    set(txn, ino, inode, acl::ACCESS, list.to_attribute())
}

pub(super) fn drop_capabilities(txn: &mut Txn, ino: Ino, inode: &mut Inode) -> Result<()> {
    set(txn, ino, inode, CAPABILITIES, None)
}
