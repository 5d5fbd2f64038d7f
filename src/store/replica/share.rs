//! One replica's share of a limit.
//!
//! Each of N replicas goes on from the usage that it last saw, and counts every hit N times, as if
//! the others had the same traffic. So it admits its share of what was left, and a bucket refills
//! at its share of the rate.

use smallvec::SmallVec;

use crate::{
    algorithm::{Cell, Check, MOST, Op, SECOND, Verdict, Verdicts, pools, settle},
    store::{
        request::OnFailure,
        units::{Hits, Replicas, Scaled},
    },
};

/// The wait given to a call that is refused because Redis is away, not for its usage.
const RETRY: f64 = SECOND;

pub struct Share<'a> {
    /// The check as it was asked.
    pub whole: &'a Check,
    /// The one that is run in its place, on the estimate of the key.
    scaled: Check,
    policy: OnFailure,
    pub replicas: Replicas,
}

impl AsRef<Check> for Share<'_> {
    fn as_ref(&self) -> &Check {
        &self.scaled
    }
}

impl<'a> Share<'a> {
    pub fn new(whole: &'a Check, policy: OnFailure, replicas: Replicas) -> Self {
        let scale = |hits: f64| Hits::from_count(hits).on_each(replicas).count();
        let mut scaled = Check { amount: scale(whole.amount), ..whole.clone() };
        if whole.need > 0.0 {
            // The last hit needs room for itself alone, which rounds the share up.
            scaled.need = (scale(whole.need - 1.0) + 1.0).min(MOST);
        }
        let policy = if whole.op.decides() { policy } else { OnFailure::Local };
        match policy {
            OnFailure::Local => {}
            // Only `charge: always` may run up a debt that would lock the key out afterwards.
            OnFailure::Allow if whole.op == Op::Always => scaled.op = Op::Force,
            OnFailure::Allow => scaled.op = Op::Take,
            // It only reads its key, and is refused afterwards.
            OnFailure::Deny => (scaled.op, scaled.amount) = (Op::Force, 0.0),
        }
        Self { whole, scaled, policy, replicas }
    }

    /// The real hits behind a charge or refund of this share.
    pub fn hits(&self, charged: f64) -> Hits {
        Scaled::from_count(charged.abs()).share(self.replicas)
    }
}

/// Runs one claim, as [`settle`] does.
pub fn settle_shares(shares: &[Share], places: &[usize], cells: &mut [Cell]) -> Verdicts {
    let mut verdicts = settle(shares, places, cells);
    for pool in pools(shares) {
        let (shares, places) = (&shares[pool.clone()], &places[pool.clone()]);
        let verdicts = &mut verdicts[pool];
        if shares[0].whole.op.decides() {
            charge_whole_hits(shares, places, cells, verdicts);
        }
        let charged = verdicts.iter().map(|verdict| verdict.charged).sum();
        for (share, verdict) in shares.iter().zip(verdicts) {
            match share.policy {
                OnFailure::Deny => (verdict.refused, verdict.wait) = (true, RETRY),
                OnFailure::Allow => verdict.wait = 0.0,
                OnFailure::Local if verdict.wait.is_finite() => {}
                OnFailure::Local => {
                    verdict.wait = wait_for_whole(shares, &cells[places[0]], charged)
                }
            }
        }
    }
    verdicts
}

/// A scaled hit can be split between the limits of a pool, or cut short by `allow`. A real one
/// cannot, so this gives each to one limit: the first that had room for any of it.
fn charge_whole_hits(
    pool: &[Share],
    places: &[usize],
    cells: &mut [Cell],
    verdicts: &mut [Verdict],
) {
    let mut rest = pool[0].hits(verdicts.iter().map(|verdict| verdict.charged).sum());
    let mut hits: SmallVec<[Hits; 2]> = SmallVec::new();
    for (share, verdict) in pool.iter().zip(&*verdicts) {
        let beyond_limit = (verdict.used - share.whole.capacity - verdict.bonus).max(0.0);
        let own = share.hits((verdict.charged - beyond_limit).max(0.0)).min(rest);
        rest -= own;
        hits.push(own);
    }
    hits[0] += rest;
    for (index, (share, verdict)) in pool.iter().zip(verdicts).enumerate() {
        let more = hits[index].on_each(share.replicas).count() - verdict.charged;
        cells[places[index]].add(&share.whole.shape, more);
        verdict.charged += more;
        verdict.used += more;
    }
}

/// The wait of a pool that no share could ever hold. If the whole limit could, Redis's return is
/// all that it takes, and the caller must not be told "never".
fn wait_for_whole(pool: &[Share], first_cell: &Cell, charged: f64) -> f64 {
    let (first, capacity) = (pool[0].whole, pool.iter().map(|share| share.whole.capacity).sum());
    // Under `charge: always` the refused call counts, but in Redis it will count only once.
    let mut cell = first_cell.clone();
    cell.add(&first.shape, pool[0].hits(charged).count() - charged);
    cell.wait_for(&first.shape, capacity, first.need).max(RETRY)
}
