//! The store of a service that runs without Redis, and of the simulator.

use super::{Item, Outcome, Source, ledger::Ledger, table::Table};

pub struct Memory {
    pub(super) table: Table,
}

impl Memory {
    pub fn new(max_keys: usize) -> Self {
        Self { table: Table::new(max_keys) }
    }

    pub fn decide(&self, items: &[Item], now: f64) -> Outcome {
        let mut locked = self.table.lock(items);
        let mut ledger = Ledger::open(items, |check| locked.open(check, now, 0.0));
        let outcome = ledger.decide(items, Source::Memory);
        for (first, cell) in ledger.keys() {
            let (check, refused) = (&items[first].check, outcome.verdicts[first].refused);
            if cell.changed().is_some() || (refused && cell.used > 0.0) {
                locked.update(check.key, now, |entry| {
                    entry.record(&check.shape, cell);
                    entry.rank(check, cell, refused);
                });
            }
        }
        outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        algorithm::{Check, Link, Meter, Op, SECOND, Shape},
        store::{Handling, Role},
    };

    fn refused(memory: &Memory, key: u128, window: f64, now: f64) -> bool {
        let shape = Shape { meter: Meter::Bucket, window, rate: 1.0, per_second: false };
        let check = Check {
            link: Link::And,
            capacity: 1.0,
            need: 1.0,
            ..Check::adjust(key << 96, shape, Op::Admitted, 1.0, None)
        };
        let item = Item { check, group: 0, role: Role::Enforce, handling: Handling::default() };
        memory.decide(&[item], now).refused
    }

    #[test]
    fn a_flood_of_new_keys_stays_bounded_and_spares_the_keys_being_refused() {
        let (memory, hour) = (Memory::new(2000), 3600.0 * SECOND);
        for key in 0..50 {
            assert!(!refused(&memory, key, hour, 0.0));
            assert!(refused(&memory, key, hour, 0.0));
        }
        for key in 50..100_000 {
            assert!(!refused(&memory, key, hour, 1.0));
        }
        assert!(memory.table.len() <= 2000);
        assert!((0..50).all(|key| refused(&memory, key, hour, 2.0)));
    }

    #[test]
    fn keys_with_nothing_to_remember_go_before_the_table_is_full() {
        let memory = Memory::new(1_000_000);
        for key in 0..100_000 {
            refused(&memory, key, SECOND, key as f64 * SECOND / 100.0);
        }
        assert!(memory.table.len() < 1000, "{} keys kept", memory.table.len());
    }
}
