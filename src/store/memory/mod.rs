//! The store of a service that runs without Redis, and of `weir simulate`. It goes by the clock that
//! it is handed.

mod tickets;

use parking_lot::Mutex;

use super::{
    board::Board,
    ledger::Ledger,
    request::{Item, Outcome, Source},
    table::Table,
    ticket::{Book, Tally},
    units::LocalTime,
};
use crate::algorithm::{Cell, State};

pub struct Memory {
    table: Table<State>,
    rolls: Mutex<Book<tickets::Roll>>,
    pub tally: Tally,
    pub board: Board,
}

impl Memory {
    pub fn new(max_keys: usize) -> Self {
        let (tally, board) = Default::default();
        Self { table: Table::new(max_keys), rolls: Book::new(max_keys).into(), tally, board }
    }

    pub fn decide(&self, items: &[Item], now: f64) -> Outcome {
        let mut locked = self.table.lock(items);
        let mut ledger = Ledger::open(items, |index| {
            let check = &items[index].check;
            Cell::open(locked.get(check.key).map_or(&[], |entry| &entry.value), &check.shape, now)
        });
        let outcome = ledger.decide(items, Source::Memory);
        for (first, cell) in ledger.keys() {
            let (check, refused) = (&items[first].check, outcome.verdicts[first].refused);
            if cell.changed().is_some() || (refused && cell.used > 0.0) {
                locked.update(check.key, LocalTime::from_micros(now), |entry| {
                    if let Some(state) = cell.changed() {
                        entry.value = State::from_slice(state);
                    }
                    entry.expires = LocalTime::from_micros(cell.expires(&check.shape));
                    entry.rank(cell.used, check.capacity, refused);
                });
            }
        }
        outcome
    }

    pub(super) fn reset(&self, items: &[Item], now: f64) {
        let mut locked = self.table.lock(items);
        for Item { check, .. } in items {
            locked.edit(check.key, |entry| {
                let mut cell = Cell::open(&entry.value, &check.shape, now);
                cell.add(&check.shape, -cell.used);
                entry.value = cell.state().clone();
                entry.rank(0.0, check.capacity, false);
            });
        }
    }

    pub(super) fn keys(&self) -> usize {
        self.table.len()
    }

    pub(super) fn sweep(&self, now: f64) {
        self.table.sweep(LocalTime::from_micros(now));
        self.sweep_rolls(now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        algorithm::{Check, Meter, SECOND, Shape},
        store::{Handling, Role},
    };

    fn refused(memory: &Memory, key: u128, window: f64, now: f64) -> bool {
        let shape = Shape::of(Meter::Bucket, window, 1.0);
        let check = Check::of_one_hit(key << 96, shape, 1.0);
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
