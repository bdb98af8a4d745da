//! What follows for the pool's state once a job has moved shards: disks that no record names any
//! more are let go, and the copies of the metadata and the feature flags follow what is in use.

use std::path::PathBuf;

use super::Jobs;
use crate::code;
use crate::error::Result;
use crate::pool::{Quorum, Role, State, features};
use crate::space::Layout;

impl Jobs {
    /// With `gives_up_absent`, an absent disk that holds nothing stops counting as missing. Returns
    /// whether anything changed, for which the metadata was given all its copies.
    pub(super) fn update_members(&self, gives_up_absent: bool) -> Result<bool> {
        let (store, pool) = (&self.owners.store, &self.owners.pool);
        let _membership = self.membership.lock();
        // Before the tally, so that no stripe lands after it on a disk that is let go...
        self.owners.repacker.await_stripes();
        let tally = store.tally();
        // ...and after it, so that the records which it counted are durable.
        self.owners.commits.settle()?;
        let (state, codec) = (pool.state(), self.owners.pool.current_codec()?);
        let mut next = State::clone(&state);
        next.tolerance = codec.tolerance();
        next.features.retain(|name| !code::is_feature(name));
        next.features.extend(codec.features());
        if !next.compression.is_on() && tally.compressed == 0 {
            next.features.remove(features::COMPRESSION);
        }
        for (code, _) in tally.codes.keys() {
            let used = pool.codec(code)?;
            next.tolerance = next.tolerance.max(used.tolerance());
            next.features.extend(used.features());
        }
        for member in state
            .members
            .iter()
            .filter(|member| !tally.disks.contains_key(&member.id))
        {
            let mut tried = next.clone();
            let role = match (member.role, pool.is_online(member.id)) {
                (Role::Active, false) if gives_up_absent => Some(Role::Vacant),
                (Role::Leaving | Role::Dead, _) => None,
                _ => continue,
            };
            tried.set_role(member.id, role);
            // A disk that new stripes cannot do without is still missing, and can be replaced.
            if Layout::new(&tried, &codec).misfit().is_none() {
                next = tried;
            }
        }
        if next == *state {
            return Ok(false);
        }
        store.repair_copies_and_reconfigure(&|state| {
            (state.members, state.tolerance) = (next.members.clone(), next.tolerance);
            state.features.clone_from(&next.features);
        })?;

        let paths: Vec<PathBuf> = pool.refusals().into_iter().map(|(path, _)| path).collect();
        let is_at =
            |state: &State, path: &PathBuf| state.members.iter().any(|it| *path == *it.last_path);
        let gone: Vec<PathBuf> = paths
            .into_iter()
            .filter(|it| is_at(&state, it) && !is_at(&next, it))
            .collect();
        gone.iter().for_each(|path| pool.forget_path(path));
        if !gone.is_empty()
            && let Err(error) = self.file.edit_disks(&[], &gone)
        {
            log::warn!("a disk that has left the pool is still in its file: {error}");
        }
        Ok(true)
    }

    /// Takes back the disks that were given up and have returned.
    pub(super) fn reinstate_returned(&self) -> Result<()> {
        let pool = &self.owners.pool;
        let Some(_membership) = self.membership.try_lock() else {
            return Ok(());
        };
        let state = pool.state();
        let mut returned = state
            .members
            .iter()
            .filter(|it| it.role == Role::Vacant && pool.is_online(it.id));
        returned.try_for_each(|member| {
            self.owners.store.reconfigure(Quorum::Both, &|state| {
                state.set_role(member.id, Some(Role::Active))
            })
        })
    }
}
