//! Hits that were counted here and that Redis has yet to hear of.
//!
//! A debt leaves the table before it is sent, and returns only if Redis certainly did not run it.
//! So it is charged at most once.

use super::Known;
use crate::{
    algorithm::{Cell, Check, Meter, Op, Shape},
    store::{now, table::Entry},
};

#[derive(Clone)]
pub struct Debt {
    pub(super) shape: Shape,
    /// Owed to Redis; negative for a refund.
    hits: f64,
    /// How much of the entry's usage was added here. In an outage that is several times `hits`.
    added: f64,
    /// By Redis's clock, when the hits no longer matter.
    until: f64,
    /// Whether Redis was away, and so may have lost the key.
    pub(super) outage: bool,
}

/// A debt on its way to Redis.
pub struct Repayment {
    pub key: u128,
    debt: Debt,
    /// What is left of the debt's hits by now.
    hits: f64,
    /// The usage known from before the outage, for a Redis that comes back empty.
    seed: f64,
}

impl Repayment {
    /// Gives back hits that Redis charged, unless it has forgotten them by `until`.
    pub(super) fn refund(key: u128, shape: &Shape, hits: f64, until: f64) -> Self {
        let debt = Debt { shape: shape.clone(), hits: -hits, added: 0.0, until, outage: false };
        Self { key, debt, hits: -hits, seed: 0.0 }
    }

    pub(super) fn shape(&self) -> &Shape {
        &self.debt.shape
    }

    /// The claims that pay it, each of one check.
    pub fn checks(&self) -> impl Iterator<Item = Check> {
        let ops = [(Op::Seed, self.seed), (Op::Force, self.hits), (Op::Refund, -self.hits)];
        ops.into_iter().filter(|(_, amount)| *amount > 0.0).map(|(op, amount)| {
            Check::adjust(self.key, self.debt.shape.clone(), op, amount, Some(self.debt.until))
        })
    }
}

impl Entry {
    /// Takes over what changed in `cell`, and notes that Redis is owed `hits` for it.
    pub(super) fn owe(&mut self, shape: &Shape, cell: &Cell, hits: f64) -> &mut Debt {
        self.record(shape, cell);
        let until = match shape.meter {
            Meter::Fixed { .. } => cell.whole_at(shape),
            // A refund leaves no usage to go by.
            _ => cell.whole_at(shape).max(cell.now + shape.window),
        };
        self.expires = self.expires.max(until - self.skew);
        self.debt.take_if(|debt| cell.now >= debt.until);
        let debt = self.debt.get_or_insert_with(|| {
            Box::new(Debt { shape: shape.clone(), hits: 0.0, added: 0.0, until, outage: false })
        });
        debt.hits += hits;
        debt.added += cell.change();
        debt.until = until;
        debt
    }

    /// After Redis's answer `cell` has replaced the state, adds what Redis does not know yet.
    pub(super) fn reapply_debt(&mut self, cell: &Cell) {
        if let Some(debt) = self.debt.as_ref().filter(|debt| cell.now < debt.until) {
            let (shape, mut cell) = (debt.shape.clone(), cell.clone());
            cell.add(&shape, debt.added);
            self.record(&shape, &cell);
        }
    }

    pub(super) fn take_debt(&mut self, key: u128, now: f64) -> Option<Repayment> {
        let debt = *self.debt.take()?;
        let cell = Cell::open(&self.state, &debt.shape, now + self.skew);
        // Where usage has faded below what was added here, the debt has faded with it.
        let faded = debt.hits > 0.0 && debt.added > cell.used;
        let hits = if faded { (debt.hits * cell.used / debt.added).ceil() } else { debt.hits };
        let seed = if debt.outage { (cell.used - debt.added).max(0.0) } else { 0.0 };
        (cell.now < debt.until && (hits != 0.0 || seed > 0.0)).then_some(Repayment {
            key,
            debt,
            hits,
            seed,
        })
    }
}

impl Known {
    pub(super) fn take_debts(&self, checks: &[Check], now: f64) -> Vec<Repayment> {
        let mut locked = self.table.lock(checks);
        let take = |check: &Check| {
            locked.get(check.key)?.debt.as_ref()?;
            locked.update(check.key, now, |entry| entry.take_debt(check.key, now))
        };
        checks.iter().filter_map(take).collect()
    }

    /// Takes back a repayment that Redis did not run.
    pub fn restore(&self, Repayment { key, debt, .. }: Repayment) {
        self.table.lock_keys([key]).update(key, now(), |entry| {
            entry.expires = entry.expires.max(debt.until - entry.skew);
            match &mut entry.debt {
                // The newer debt belongs to a later period.
                Some(newer)
                    if matches!(debt.shape.meter, Meter::Fixed { .. })
                        && newer.until > debt.until => {}
                Some(newer) => {
                    newer.hits += debt.hits;
                    newer.added += debt.added;
                    newer.outage |= debt.outage;
                }
                None => entry.debt = Some(Box::new(debt)),
            }
        });
    }
}
