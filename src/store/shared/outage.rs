//! Deciding without Redis.
//!
//! Each of N replicas goes on from the usage that it last knew, and counts every hit N times, as
//! if the others saw the same traffic. So it admits its share of what was left, and a bucket
//! refills at its share of the rate.

use super::Shared;
use crate::{
    algorithm::{Cell, Check, MOST, Op, SECOND, Verdicts, settle},
    store::{Item, OnFailure, ledger::Ledger, now, redis::Miss, table::Locked},
};

/// The wait given to a call that is refused because Redis is away, not for its usage.
const RETRY_DENIED: f64 = SECOND;

impl Shared {
    pub(super) fn decide_locally(&self, items: &[Item], part: &[usize], miss: Miss) -> Verdicts {
        let (now, replicas) = (now(), f64::from(self.replicas()));
        let policy = |item: &Item| {
            let outage = || self.backend(&item.check.shape).outage(item.check.key);
            let overdue = item.handling.deny_after.is_some_and(|after| outage() > after);
            if overdue { OnFailure::Deny } else { item.handling.on_failure }
        };
        let checks: Vec<Check> =
            part.iter().map(|&i| share_of(&items[i].check, policy(&items[i]), replicas)).collect();

        let mut locked = self.known.table.lock(&checks);
        checks.iter().for_each(|check| catch_up(&mut locked, check, replicas, now));
        let mut ledger = Ledger::open(&checks, |check| locked.open(check, now, self.known.skew()));
        let mut verdicts = settle(&checks, &ledger.places, &mut ledger.cells);

        for (first, cell) in ledger.keys() {
            let check = &checks[first];
            let charged = match check.op {
                // Redis may know of usage that this replica does not.
                Op::Refund if checks.len() == 1 => -check.amount,
                _ => (checks.iter().zip(&verdicts))
                    .filter(|(other, _)| other.key == check.key)
                    .map(|(_, verdict)| verdict.charged)
                    .sum(),
            };
            self.note(&mut locked, check, cell, charged, miss);
            locked.update(check.key, now, |entry| entry.rank(check, cell, verdicts[first].refused));
        }
        for (check, verdict) in checks.iter().zip(&mut verdicts) {
            if check.capacity < 0.0 {
                verdict.wait = RETRY_DENIED;
            }
        }
        verdicts
    }

    pub(super) fn give_back_locally(&self, check: &Check, charged: f64, miss: Miss) {
        let mut locked = self.known.table.lock_keys([check.key]);
        let mut cell = locked.open(check, now(), self.known.skew());
        cell.add(&check.shape, -charged);
        self.note(&mut locked, check, &cell, -charged, miss);
    }

    /// Stores `cell`, and owes Redis this replica's part of `charged`.
    fn note(&self, locked: &mut Locked, check: &Check, cell: &Cell, charged: f64, miss: Miss) {
        let owed = match miss {
            Miss::Unsent => (charged / f64::from(self.replicas())).round(),
            // Redis may yet run the claim, and must not be told twice.
            Miss::InDoubt => 0.0,
        };
        let (now, outage) = (now(), !self.backend(&check.shape).is_up(check.key));
        locked.update(check.key, now, |entry| {
            if entry.state.is_empty() {
                entry.skew = self.known.skew();
            }
            // The state is a guess from here on, and no ground for skipping Redis.
            entry.seen = 0.0;
            entry.owe(&check.shape, cell, owed).outage |= outage;
        });
    }
}

/// Assumes that the other replicas have gone on since Redis last answered, as they did before.
fn catch_up(locked: &mut Locked, check: &Check, replicas: f64, now: f64) {
    if locked.get(check.key).is_none_or(|entry| entry.charged_elsewhere == 0.0) {
        return;
    }
    let mut cell = locked.open(check, now, 0.0);
    locked.update(check.key, now, |entry| {
        let elsewhere = f64::from(std::mem::take(&mut entry.charged_elsewhere));
        if cell.used > 0.0 {
            let a_call_each = (check.amount / replicas).max(1.0) * (replicas - 1.0);
            cell.add(&check.shape, elsewhere.min(a_call_each));
            entry.record(&check.shape, &cell);
        }
    });
}

/// The check that enforces one replica's share, rounded up.
fn share_of(check: &Check, policy: OnFailure, replicas: f64) -> Check {
    let mut share = check.clone();
    share.amount = (check.amount * replicas).min(MOST);
    share.need = if check.need > 0.0 { (check.need - 1.0) * replicas + 1.0 } else { 0.0 };
    match policy {
        _ if !check.op.decides() => {}
        OnFailure::Local => {}
        // Only `charge: always` may run up a debt that would lock the key out afterwards.
        OnFailure::Allow if check.op == Op::Always => (share.op, share.bound) = (Op::Force, None),
        OnFailure::Allow => (share.op, share.bound) = (Op::Take, None),
        OnFailure::Deny => (share.capacity, share.op) = (-MOST, Op::Admitted),
    }
    share
}
