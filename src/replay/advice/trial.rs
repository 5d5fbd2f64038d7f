//! One proposal on trial: first to find the burst that it needs, then to see whom it refuses.

use std::borrow::Cow;

use anyhow::Result;
use foldhash::{HashMap, HashSet};

use super::{proposal::Proposal, usage::Refusals};
use crate::{
    limiter::{Demand, Policy},
    replay::simulation::Limiter,
    rules::{Rule, Rules},
    telemetry::refused::MostRefused,
};

const KEYS_TRACKED: usize = 1000;
/// A bucket is counted in so many parts of a hit.
const HIT: u128 = 1_000_000;

pub struct Trial {
    pub proposal: Proposal,
    /// The heaviest keys, which it need not admit.
    set_aside: HashSet<u128>,
    /// For each other key, the level of a bucket that drains at the proposed rate, and its time.
    buckets: HashMap<u128, (u128, i64)>,
    depth: u64,
    policy: Policy,
    /// In the part that is fitted to, and in the rest: the keys, and the number of requests.
    refused: [(HashSet<u128>, u64); 2],
    pub most_refused: MostRefused,
}

impl Trial {
    /// Fits the `ranked` keys but for the first so many, in the first so many periods.
    pub fn new(
        ranked: &[(u128, [u64; 4])],
        set_aside: usize,
        periods: usize,
        headroom: f64,
    ) -> Self {
        let (heaviest, kept) = ranked.split_at(set_aside);
        let peak = |period: usize| kept.iter().map(|(_, peaks)| peaks[period]).max().unwrap_or(0);
        Self {
            proposal: Proposal::fitting(&(0..periods).map(peak).collect::<Vec<_>>(), headroom),
            set_aside: heaviest.iter().map(|(identity, _)| *identity).collect(),
            buckets: HashMap::default(),
            depth: 0,
            policy: Policy::default(),
            refused: Default::default(),
            most_refused: MostRefused::new(KEYS_TRACKED),
        }
    }

    pub fn fill(&mut self, time: i64, identity: u128, hits: u64) {
        if self.set_aside.contains(&identity) {
            return;
        }
        let (level, at) = self.buckets.entry(identity).or_insert((0, time));
        let drained =
            (time - std::mem::replace(at, time)) as u128 * u128::from(self.proposal.per_second);
        *level = level.saturating_sub(drained);
        // Asking without spending needs room for one hit.
        let needed = level.div_ceil(HIT) + u128::from(hits.max(1));
        self.depth = self.depth.max(needed.try_into().unwrap_or(u64::MAX));
        *level += u128::from(hits) * HIT;
    }

    /// Once all hits of the part that is fitted to have filled it.
    pub fn write(&mut self, headroom: f64, rule: &Rule, rules: &Rules) -> Result<()> {
        self.buckets = HashMap::default();
        self.policy = self.proposal.finish(self.depth, headroom, rule, rules)?;
        Ok(())
    }

    /// `limiter` is used by no other trial of this rule. `show` gives the domain and the descriptor.
    pub fn decide(
        &mut self,
        limiter: &Limiter,
        time: i64,
        demand: &Demand,
        is_held_out: bool,
        show: impl FnOnce() -> (String, String),
    ) {
        let own = Demand { policy: Cow::Borrowed(&self.policy), stem: None, ..*demand };
        if limiter.decide(time, &[own]).statuses[0].is_over() {
            let (keys, requests) = &mut self.refused[usize::from(is_held_out)];
            keys.insert(demand.identity);
            *requests += 1;
            self.most_refused.add(demand.identity, show);
        }
    }

    /// In the part that is fitted to, in the rest, and in all.
    pub fn refusals(&self) -> [Refusals; 3] {
        let [(fitted, few), (rest, more)] = &self.refused;
        [(fitted.len(), *few), (rest.len(), *more), (fitted.union(rest).count(), few + more)]
            .map(|(keys, requests)| Refusals { keys, requests })
    }
}
