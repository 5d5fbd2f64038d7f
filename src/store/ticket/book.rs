//! What this process keeps of each key's tickets, in bounded memory. Unlike a counter, one key may hold
//! much, so what has to go is a ticket and not its key.

use foldhash::fast::RandomState;
use indexmap::IndexMap;

use crate::{algorithm::Spot, store::units::RedisTime};

/// A sheet takes about as much memory as so many tickets.
const WEIGHT_OF_A_SHEET: usize = 4;
/// How many sheets an eviction chooses among, beside the one that has grown.
const SAMPLE: usize = 4;
const STRETCH: usize = 2048;

/// Orders the tickets of a sheet by when they expire.
pub fn place(spot: Spot) -> (RedisTime, u64) {
    (RedisTime::from_micros(spot.until), spot.id)
}

/// What is kept for one key.
pub trait Sheet: Default {
    fn tickets(&self) -> usize;

    /// Forgets the ticket that would expire first.
    fn drop_oldest(&mut self);

    /// Whether it says nothing that a new one would not.
    fn is_blank(&self) -> bool;
}

pub struct Book<S> {
    sheets: IndexMap<u128, S, RandomState>,
    tickets: usize,
    room: usize,
    /// Where the last stretch began.
    hand: usize,
    random: fastrand::Rng,
}

impl<S: Sheet> Book<S> {
    /// For a table of so many keys.
    pub fn new(max_keys: usize) -> Self {
        let room = (max_keys / 4).max(1000);
        Self {
            sheets: IndexMap::default(),
            tickets: 0,
            room,
            hand: 0,
            random: fastrand::Rng::with_seed(0),
        }
    }

    pub fn tickets(&self) -> usize {
        self.tickets
    }

    pub fn edit<T>(&mut self, key: u128, edit: impl FnOnce(&mut S) -> T) -> T {
        let entry = self.sheets.entry(key);
        let index = entry.index();
        entry.or_default();
        let result = self.edit_at(index, edit);
        while self.tickets + WEIGHT_OF_A_SHEET * self.sheets.len() > self.room {
            self.evict(key);
        }
        result
    }

    /// Edits the next stretch of sheets, so that calls wait only briefly.
    pub fn edit_some(&mut self, mut edit: impl FnMut(u128, &mut S)) {
        let end = if self.hand == 0 { self.sheets.len() } else { self.hand.min(self.sheets.len()) };
        self.hand = end.saturating_sub(STRETCH);
        for index in (self.hand..end).rev() {
            if let Some((&key, _)) = self.sheets.get_index(index) {
                self.edit_at(index, |sheet| edit(key, sheet));
            }
        }
    }

    fn edit_at<T>(&mut self, index: usize, edit: impl FnOnce(&mut S) -> T) -> T {
        let sheet = &mut self.sheets[index];
        let before = sheet.tickets();
        let result = edit(sheet);
        self.tickets = self.tickets + sheet.tickets() - before;
        if sheet.is_blank() {
            self.sheets.swap_remove_index(index);
        }
        result
    }

    /// Drops a sheet that has no ticket, or else a ticket of the fullest.
    fn evict(&mut self, grown: u128) {
        let sample = [(); SAMPLE].map(|()| self.random.usize(..self.sheets.len()));
        let rank =
            |&index: &usize| (self.sheets[index].tickets() == 0, self.sheets[index].tickets());
        let candidates = self.sheets.get_index_of(&grown).into_iter().chain(sample);
        if let Some(index) = candidates.max_by_key(rank) {
            self.edit_at(index, |sheet| match sheet.tickets() {
                0 => *sheet = S::default(),
                _ => sheet.drop_oldest(),
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Sheet for Vec<u32> {
        fn tickets(&self) -> usize {
            self.len()
        }

        fn drop_oldest(&mut self) {
            self.remove(0);
        }

        fn is_blank(&self) -> bool {
            self.is_empty()
        }
    }

    #[test]
    fn a_key_that_floods_the_book_loses_its_own_oldest_tickets_and_many_keys_stay_bounded() {
        let mut book = Book::<Vec<u32>>::new(4000);
        (1..=100).for_each(|key| book.edit(key, |sheet| sheet.push(0)));
        (0..5000).for_each(|ticket| book.edit(0, |sheet| sheet.push(ticket)));
        assert_eq!((book.sheets.len(), book.tickets(), book.sheets[&0][0]), (101, 596, 4504));
        (101..5000).for_each(|key| book.edit(key, |sheet| sheet.push(0)));
        assert!(book.tickets() + WEIGHT_OF_A_SHEET * book.sheets.len() <= 1000);
    }
}
