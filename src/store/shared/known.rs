//! What this replica last knew of each key.
//!
//! Other replicas only add to a key's usage, refunds and resets apart. So a refusal that follows
//! from what is known needs no round trip, as long as that knowledge is fresh.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use crate::{
    algorithm::{Cell, Check, SECOND, State},
    store::{
        Item, Outcome, Role, Source,
        ledger::Ledger,
        table::{Entry, Table},
    },
};

/// How long a refund or reset elsewhere may go unseen.
pub const FRESH_FOR: f64 = SECOND;

pub struct Known {
    pub(super) table: Table,
    /// How far Redis's clock was last seen ahead of ours, for keys that it never showed us.
    skew: AtomicI64,
}

pub enum Recall {
    Refused(Outcome),
    /// Redis must decide. `owing` says whether any of the keys is in debt.
    Ask {
        owing: bool,
    },
}

/// One key of Redis's answer.
pub struct Sighting<'a> {
    pub check: &'a Check,
    pub stored: State,
    pub cell: &'a Cell,
    /// Whether the key refused the last check that it could have.
    pub refused: Option<bool>,
}

impl Entry {
    pub(super) fn is_fresh(&self, now: f64) -> bool {
        // Another thread may have read the clock after us.
        (now - self.seen).abs() < FRESH_FOR
    }
}

impl Known {
    pub(super) fn new(max_keys: usize) -> Self {
        Self { table: Table::new(max_keys), skew: AtomicI64::new(0) }
    }

    pub(super) fn skew(&self) -> f64 {
        self.skew.load(Relaxed) as f64
    }

    pub fn set_clock(&self, redis_now: f64, now: f64) {
        self.skew.store((redis_now - now) as i64, Relaxed);
    }

    pub(super) fn peek(&self, check: &Check, now: f64) -> Cell {
        self.table.lock_keys([check.key]).open(check, now, self.skew())
    }

    pub fn learn(&self, Sighting { check, stored, cell, refused }: Sighting, now: f64) {
        self.table.lock_keys([check.key]).update(check.key, now, |entry| {
            let expected = Cell::open(&entry.state, &check.shape, cell.now).used;
            entry.charged_elsewhere = (cell.used - cell.change() - expected).max(0.0) as f32;
            (entry.state, entry.seen, entry.skew) = (stored, now, cell.now - now);
            entry.record(&check.shape, cell);
            if let Some(refused) = refused {
                entry.rank(check, cell, refused);
            }
            entry.reapply_debt(cell);
            entry.expires = entry.expires.max(now + FRESH_FOR);
        });
    }

    /// Refuses a request from memory, if one of its keys has just refused and would again. Hits
    /// that count although refused become debts.
    pub(super) fn recall(&self, items: &[Item], now: f64) -> Recall {
        let mut locked = self.table.lock(items);
        let exact = |item: &Item| item.role == Role::Enforce && !item.handling.leased;
        let (mut owing, mut refusing, mut all_fresh) = (false, false, true);
        for item in items {
            let entry = locked.get(item.check.key);
            owing |= entry.is_some_and(|entry| entry.debt.is_some());
            refusing |= exact(item) && entry.is_some_and(|entry| entry.refused);
            all_fresh &= item.check.op.decides() && entry.is_some_and(|entry| entry.is_fresh(now));
        }
        if !refusing || !all_fresh {
            return Recall::Ask { owing };
        }
        let mut ledger = Ledger::open(items, |check| locked.open(check, now, 0.0));
        let outcome = ledger.decide(items, Source::Remembered);
        if !items
            .iter()
            .zip(&outcome.verdicts)
            .any(|(item, verdict)| exact(item) && verdict.refused)
        {
            return Recall::Ask { owing };
        }
        for (first, cell) in ledger.keys().filter(|(_, cell)| cell.change() != 0.0) {
            let check = &items[first].check;
            locked.update(check.key, now, |entry| _ = entry.owe(&check.shape, cell, cell.change()));
        }
        Recall::Refused(outcome)
    }
}
