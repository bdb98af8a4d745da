//! Verifying and rebuilding through helpers. Each way here may give up, and the caller then
//! does the work through the mounted directories.

use std::collections::BTreeMap;

use super::{Answer, Helpers, Task};
use crate::code::{Cell, Cost, Stage};
use crate::stripe::fetch::Fetch;
use crate::stripe::{Encoding, Pinned, Traffic};

fn without_hashes(stripe: &Encoding) -> Encoding {
    let mut encoding = stripe.clone();
    encoding
        .shards
        .iter_mut()
        .for_each(|shard| (shard.hash, shard.bad_blocks) = (0, Vec::new()));
    encoding
}

impl Helpers {
    /// The shards that a helper has shown to be sound.
    pub(in crate::stripe) fn verify(&self, stripe: &Pinned, traffic: &mut Traffic) -> Vec<usize> {
        let ask = |shard: usize| {
            let helper = &self.all()[self.helper_of(stripe, shard)?];
            Some((
                shard,
                helper,
                helper.ask(&Task::Verify {
                    encoding: without_hashes(stripe),
                    shard,
                })?,
            ))
        };
        let mut sound = Vec::new();
        for (shard, helper, call) in (0..stripe.shards.len()).filter_map(ask).collect::<Vec<_>>() {
            match call.wait() {
                Some((Answer::Verified { hash, bytes_read }, _))
                    if hash == stripe.shards[shard].hash =>
                {
                    traffic.bytes_read += bytes_read.min(stripe.file_bytes());
                    sound.push(shard);
                }
                Some((Answer::Damaged, _)) | None => {}
                Some(_) => helper.distrust(),
            }
        }
        sound
    }

    /// Decodes whole cells, with each stage run next to its disks. Returns the helpers that took
    /// part, and the caller must check the result against the shards' hashes.
    pub(in crate::stripe) fn decode(
        &self,
        stripe: &Pinned,
        fetch: &mut Fetch,
        wanted: &[Cell],
        into: &mut [&mut [u8]],
    ) -> Option<Vec<usize>> {
        let (shards, columns) = (0..stripe.shards.len(), 0..stripe.cell_bytes as usize);
        let is_wanted = |shard: usize| wanted.binary_search(&Cell { shard, index: 0 }).is_ok();
        let sites: Vec<Option<usize>> = shards
            .map(|shard| self.helper_of(stripe, shard).filter(|_| !is_wanted(shard)))
            .collect();
        // A shard that is mostly sound is cheaper to copy and patch.
        if sites.iter().all(Option::is_none)
            || !wanted
                .iter()
                .all(|cell| fetch.damage.hits(stripe, *cell, &columns))
        {
            return None;
        }
        // The results meet here, so everything from a helper crosses the network, even from the
        // host of the new disk.
        let domain =
            |(shard, site): (usize, &Option<usize>)| site.unwrap_or(self.all().len() + shard);
        let cost = |(site, direct): (&Option<usize>, &Cost)| site.map_or(*direct, |_| Cost::HELPED);
        let request = fetch
            .request(wanted, &columns)
            .domains(sites.iter().enumerate().map(domain).collect())
            .costs(sites.iter().zip(fetch.costs()?).map(cost).collect());
        let plan = stripe.codec.plan(&request).ok()?;
        let site = |stage: &Stage| sites[stage.reads()[0].shard];

        let mut calls = BTreeMap::new();
        for (at, stage) in plan.stages().iter().enumerate() {
            if let Some(helper) = site(stage) {
                let task = Task::Compute {
                    encoding: without_hashes(stripe),
                    stage: stage.to_bytes(),
                    columns: columns.clone(),
                };
                calls.insert(at, (helper, self.all()[helper].ask(&task)?));
            }
        }
        let local = plan.stages().iter().filter(|stage| site(stage).is_none());
        let local = local.flat_map(|stage| stage.reads()).copied().collect();
        let loaded = fetch.finish_loads(fetch.start_loads(local, &columns))?;
        let (mut results, mut helpers) = (Vec::new(), Vec::new());
        for (at, stage) in plan.stages().iter().enumerate() {
            let length = stage.pieces() * columns.len();

            results.push(match calls.remove(&at) {
                Some((helper, call)) => match call.wait()? {
                    (Answer::Computed { bytes_read }, pieces) if pieces.len() == length => {
                        fetch.traffic.bytes_read +=
                            bytes_read.min(stripe.file_bytes() * sites.len() as u64);
                        fetch.traffic.bytes_sent += length as u64;
                        helpers.push(helper);
                        pieces
                    }
                    _ => return None,
                },
                None => {
                    let inputs = stage
                        .reads()
                        .iter()
                        .map(|cell| loaded[&cell.shard].slice(&stripe.span(*cell, &columns)));
                    let mut pieces = vec![0; length];
                    stage.run(
                        &inputs.collect::<Vec<_>>(),
                        &mut pieces.chunks_mut(columns.len()).collect::<Vec<_>>(),
                    );
                    pieces
                }
            });
        }
        plan.combine(
            &results
                .iter()
                .flat_map(|pieces| pieces.chunks(columns.len()))
                .collect::<Vec<_>>(),
            into,
        );
        Some(helpers)
    }
}
