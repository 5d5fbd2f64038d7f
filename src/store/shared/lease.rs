//! `consistency: leased`: tokens are taken from Redis in blocks and spent here.
//!
//! A call that finds no token goes to Redis like any other, so a cold key stays exact.

use std::{sync::Arc, time::Duration};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::{Repayment, Shared};
use crate::{
    algorithm::{Check, Meter, Op, SECOND, Shape, Verdict},
    store::{Item, now, redis::Claim},
};

/// Further keys are served exactly.
const MOST_LEASES: usize = 16_384;
/// Tokens not spent for this long go back.
const LIFE: f64 = SECOND;
/// A block is at most this part of a replica's share. A replica holds up to a block and a half,
/// which strands under 5% of the limit across the fleet.
const BLOCKS_A_SHARE: f64 = 32.0;
/// A smaller block would not save a round trip.
const SMALLEST_BLOCK: f64 = 4.0;
/// The longest that a key is refused without asking, once Redis had no more to give.
const LONGEST_PAUSE: f64 = SECOND / 4.0;

/// Times are by this machine's clock, `void_at` apart.
struct Lease {
    shape: Shape,
    tokens: f64,
    /// When the tokens can no longer be spent.
    expires: f64,
    /// By Redis's clock, when it has forgotten the tokens, so that there is nothing to return.
    void_at: f64,
    /// Hits asked for since the last round of upkeep, and in the round before.
    demand: [f64; 2],
    taking: bool,
    dry_until: f64,
}

#[derive(Default)]
pub struct Leases(Mutex<HashMap<u128, Lease>>);

impl Leases {
    pub fn give_back(&self, key: u128, hits: f64) {
        if let Some(lease) = self.0.lock().get_mut(&key) {
            lease.tokens += hits;
        }
    }

    /// Starts a new round of measuring demand, and returns the tokens that expired by `time`.
    pub fn expire(&self, time: f64) -> Vec<Repayment> {
        let mut returns = Vec::new();
        self.0.lock().retain(|&key, lease| {
            lease.demand = [0.0, lease.demand[0]];
            if time >= lease.expires && lease.tokens > 0.0 {
                let tokens = std::mem::take(&mut lease.tokens);
                returns.push(Repayment::refund(key, &lease.shape, tokens, lease.void_at));
            }
            lease.taking || lease.tokens > 0.0 || lease.demand[1] > 0.0
        });
        returns
    }

    fn grant(&self, take: &Check, verdict: Option<&Verdict>, replicas: f64) {
        let mut leases = self.0.lock();
        let Some(lease) = leases.get_mut(&take.key) else { return };
        lease.taking = false;
        let Some(verdict) = verdict else { return };
        let (now, shape) = (now(), &take.shape);
        let (life, pause) = if let Meter::Fixed { .. } = shape.meter {
            // Tokens belong to their period.
            if verdict.whole_at != lease.void_at {
                lease.tokens = 0.0;
            }
            (verdict.whole_at - verdict.now, verdict.whole_at - verdict.now)
        } else {
            (LIFE, take.amount * replicas * shape.window / shape.rate)
        };
        lease.tokens += verdict.charged;
        // Leftovers must not outlive a key that has run dry: asking spends none of them.
        if verdict.charged > 0.0 {
            (lease.expires, lease.void_at) = (now + life.min(LIFE), verdict.whole_at);
        }
        if verdict.charged < take.amount {
            lease.dry_until = now + pause.min(LONGEST_PAUSE);
        }
    }
}

impl Shared {
    /// Answers a leased check without Redis if it can, and keeps the lease topped up.
    pub(super) fn spend_lease(self: &Arc<Self>, item: &Item, now: f64) -> Option<Verdict> {
        let check = &item.check;
        if !item.handling.leased || !check.op.decides() {
            return None;
        }
        let mut leases = self.leases.0.lock();
        if leases.len() >= MOST_LEASES && !leases.contains_key(&check.key) {
            return None;
        }
        let lease = leases.entry(check.key).or_insert_with(|| Lease {
            shape: check.shape.clone(),
            tokens: 0.0,
            expires: 0.0,
            void_at: 0.0,
            demand: [0.0; 2],
            taking: false,
            dry_until: 0.0,
        });
        lease.demand[0] += check.amount;
        let live = if now < lease.expires { lease.tokens } else { 0.0 };
        let served = live >= check.need.max(1.0);
        let charged = if served { check.amount } else { 0.0 };
        lease.tokens -= charged;
        let (held, dry_for) = (live - charged, lease.dry_until - now);

        let largest = (check.capacity / BLOCKS_A_SHARE / f64::from(self.replicas())).floor();
        let block = lease.demand[0].max(lease.demand[1]).min(largest);
        let worth_it = block >= SMALLEST_BLOCK * check.amount.max(1.0);
        let take = worth_it && !lease.taking && dry_for <= 0.0 && held < block / 2.0;
        lease.taking |= take;
        drop(leases);
        if take {
            self.take_block(Check { op: Op::Take, amount: block, bound: None, ..check.clone() });
        }
        if !served && (dry_for <= 0.0 || check.need == 0.0) {
            return None;
        }

        let mut cell = self.known.peek(check, now);
        let mut verdict = Verdict {
            refused: !served,
            charged,
            used: (cell.used - held).max(0.0),
            bonus: cell.bonus,
            now: cell.now,
            whole_at: cell.whole_at(&check.shape),
            ..Verdict::default()
        };
        if !served {
            if check.stays_charged(&verdict) {
                let mut locked = self.known.table.lock_keys([check.key]);
                cell = locked.open(check, now, self.known.skew());
                cell.add(&check.shape, check.amount);
                locked.update(check.key, now, |entry| {
                    _ = entry.owe(&check.shape, &cell, check.amount)
                });
            }
            verdict.wait = cell.wait_for(&check.shape, check.capacity, check.need).max(dry_for);
        }
        Some(verdict)
    }

    fn take_block(self: &Arc<Self>, take: Check) {
        let answer = self.send(Claim::from_buf([take.clone()]), true, Duration::MAX);
        let this = self.clone();
        self.tasks.spawn(async move {
            let verdicts = match answer {
                Some(answer) => answer.await.ok().and_then(Result::ok),
                None => None,
            };
            let verdict = verdicts.as_ref().and_then(|verdicts| verdicts.first());
            this.leases.grant(&take, verdict, this.replicas().into());
        });
    }
}
