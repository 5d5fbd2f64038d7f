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
    /// To be given back in Redis, and then to be charged. A refund cannot cancel later hits.
    refund: f64,
    hits: f64,
    /// How much of the entry's usage was added here. In an outage that is several times `hits`.
    added: f64,
    /// By Redis's clock, when the hits no longer matter.
    until: f64,
    /// Whether Redis was away, and so may have lost the key.
    pub(super) outage: bool,
}

impl Debt {
    fn new(shape: &Shape, until: f64) -> Self {
        Self { shape: shape.clone(), refund: 0.0, hits: 0.0, added: 0.0, until, outage: false }
    }

    /// Negative hits are a refund.
    fn add(&mut self, hits: f64) {
        self.refund -= (self.hits + hits).min(0.0);
        self.hits = (self.hits + hits).max(0.0);
    }

    /// Where usage has faded below what was added here, the debt has faded with it.
    fn fade_to(&mut self, used: f64) {
        if self.added > used {
            (self.hits, self.added) = (self.hits * used / self.added, used);
        }
    }
}

/// A debt on its way to Redis.
pub struct Repayment {
    pub key: u128,
    debt: Debt,
    /// The usage known from before the outage, for a Redis that comes back empty.
    seed: f64,
}

impl Repayment {
    /// Gives back hits that Redis charged, unless it has forgotten them by `until`.
    pub(super) fn refund(key: u128, shape: &Shape, hits: f64, until: f64) -> Self {
        Self { key, debt: Debt { refund: hits, ..Debt::new(shape, until) }, seed: 0.0 }
    }

    pub(super) fn shape(&self) -> &Shape {
        &self.debt.shape
    }

    /// The claims that pay it, each of one check.
    pub fn checks(&self) -> impl Iterator<Item = Check> {
        let ops = [
            (Op::Seed, self.seed),
            (Op::Refund, self.debt.refund.floor()),
            (Op::Force, self.debt.hits.ceil()),
        ];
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
        let debt = self.debt.get_or_insert_with(|| Box::new(Debt::new(shape, until)));
        debt.fade_to(cell.used - cell.change());
        debt.add(hits);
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
        let mut debt = *self.debt.take()?;
        let cell = Cell::open(&self.state, &debt.shape, now + self.skew);
        debt.fade_to(cell.used);
        let seed = if debt.outage { cell.used - debt.added } else { 0.0 };
        Some(Repayment { key, debt, seed })
            .filter(|own| cell.now < own.debt.until && own.checks().next().is_some())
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
    pub fn restore(&self, Repayment { key, mut debt, .. }: Repayment) {
        self.table.lock_keys([key]).update(key, now(), |entry| {
            entry.expires = entry.expires.max(debt.until - entry.skew);
            match &mut entry.debt {
                // The newer debt belongs to a later period.
                Some(newer)
                    if matches!(debt.shape.meter, Meter::Fixed { .. })
                        && newer.until > debt.until => {}
                Some(newer) => {
                    debt.add(-newer.refund);
                    (newer.refund, newer.hits) = (debt.refund, debt.hits + newer.hits);
                    newer.added += debt.added;
                    newer.outage |= debt.outage;
                }
                None => entry.debt = Some(Box::new(debt)),
            }
        });
    }
}
