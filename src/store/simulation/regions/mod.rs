//! Regions in the simulation: what the server's driver does for them. They have two lanes, not all.

mod cases;
pub mod generate;
pub mod promises;

use std::{collections::BTreeMap, time::Duration};

use super::{
    scenario::{self, Scenario},
    world::{Happening, Life, World, items},
};
use crate::store::{
    Item, LocalTime, RegionStatus, key,
    replica::regions::{PERIOD, Regions, SetUp},
};

/// That of a peer's Redis.
pub const TIMEOUT: Duration = Duration::from_secs(2);

/// How the regions stood at the end of one history.
#[derive(Default)]
pub struct Seen {
    /// Each key's usage in each region.
    pub held: BTreeMap<u128, Vec<f64>>,
    /// That of each running replica.
    pub statuses: Vec<RegionStatus>,
    /// The lines in all regions.
    pub lines: usize,
}

pub fn set_up(scenario: &Scenario, region: usize) -> SetUp {
    let peers = (0..scenario.regions).filter(|peer| *peer != region).map(|peer| peer.to_string());
    SetUp { region: region.to_string(), peers: peers.collect() }
}

pub fn core(scenario: &Scenario, replica: usize, now: LocalTime) -> Option<Regions> {
    let (set_up, lanes) = (set_up(scenario, scenario.region_of(replica)), key::lanes().take(2));
    (scenario.regions > 1).then(|| Regions::new(set_up, lanes, replica as u64 + 1, now))
}

impl World<'_> {
    pub(super) fn tend_lanes(&mut self, replica: usize) {
        if self.processes[replica].life != Life::Gone {
            self.step(replica, |core, turn| core.tend_lanes(turn));
            self.plan(PERIOD, Happening::Tend { replica });
        }
    }

    pub(super) fn note_regions(&mut self) {
        for descriptor in 0..self.policies.len() {
            for Item { check, .. } in
                items(&self.policies, &[descriptor], 0, false, scenario::TIMEOUT)
            {
                let shards = (self.scenario.shard_of(descriptor)..self.servers.len())
                    .step_by(self.scenario.shards);
                let held =
                    shards.map(|shard| self.servers[shard].usage(&check, self.redis_time(shard)));
                self.history.regions.held.insert(check.key, held.collect());
            }
        }
        let status = |replica: usize| {
            self.processes[replica].replica.region_status(self.local_time(replica))
        };
        self.history.regions.statuses = self.running().into_iter().filter_map(status).collect();
        self.history.regions.lines = self.servers.iter().map(|server| server.lines()).sum();
    }
}
