//! Runs checks in this process, on copies of their keys' state.

use smallvec::SmallVec;

use super::{
    all_or_nothing::{self, Indexes},
    request::{Item, Outcome, Source},
};
use crate::algorithm::{Cell, Check, Numbering, Verdict, Verdicts, settle};

/// The distinct keys of some checks, each opened once.
pub struct Ledger {
    pub cells: SmallVec<[Cell; 1]>,
    /// For each cell, the first check on it.
    firsts: SmallVec<[usize; 4]>,
    /// For each check, its cell.
    pub places: SmallVec<[usize; 4]>,
}

impl Ledger {
    /// `open` is given the index of the first check on each key.
    pub fn open<C: AsRef<Check>>(checks: &[C], mut open: impl FnMut(usize) -> Cell) -> Self {
        let mut ledger =
            Self { cells: SmallVec::new(), firsts: SmallVec::new(), places: SmallVec::new() };
        let mut keys = Numbering::default();
        for (index, check) in checks.iter().map(C::as_ref).enumerate() {
            let place = keys.number(check.key);
            ledger.places.push(place);
            if place == ledger.cells.len() {
                ledger.firsts.push(index);
                ledger.cells.push(open(index));
            }
        }
        ledger
    }

    /// Each cell, with the index of the first check on it.
    pub fn keys(&self) -> impl Iterator<Item = (usize, &Cell)> {
        self.firsts.iter().copied().zip(&self.cells)
    }

    /// Decides the whole request that the ledger was opened for.
    pub fn decide(&mut self, items: &[Item], source: Source) -> Outcome {
        let parts = all_or_nothing::split(items, |_| ());
        let mut verdicts;
        if parts.len() == 1 {
            verdicts = settle(items, &self.places, &mut self.cells);
        } else {
            verdicts = Verdicts::from_elem(Verdict::default(), items.len());
            for part in &parts {
                let checks: SmallVec<[_; 4]> = part.iter().map(|&i| &items[i]).collect();
                let places: Indexes = part.iter().map(|&i| self.places[i]).collect();
                for (&i, verdict) in part.iter().zip(settle(&checks, &places, &mut self.cells)) {
                    verdicts[i] = verdict;
                }
            }
        }
        let (refused, back) = all_or_nothing::conclude(items, &verdicts);
        for i in back {
            self.cells[self.places[i]].add(&items[i].check.shape, -verdicts[i].charged);
            all_or_nothing::uncharge(&mut verdicts[i]);
        }
        Outcome { verdicts, refused, source }
    }
}

#[cfg(test)]
mod tests {
    use std::{
        cell,
        hash::{Hash, Hasher},
    };

    use super::*;
    use crate::{
        algorithm::{Meter, SECOND, Shape},
        store::{Handling, Role},
    };

    /// Counts each look at a value: a measure of work that no machine's speed can change.
    struct Watched<'a, T>(T, &'a cell::Cell<usize>);

    impl<T> Watched<'_, T> {
        fn look(&self) -> &T {
            self.1.update(|looks| looks + 1);
            &self.0
        }
    }

    impl AsRef<Check> for Watched<'_, &Check> {
        fn as_ref(&self) -> &Check {
            self.look()
        }
    }

    impl PartialEq for Watched<'_, usize> {
        fn eq(&self, other: &Self) -> bool {
            *self.look() == other.0
        }
    }

    impl Eq for Watched<'_, usize> {}

    impl Hash for Watched<'_, usize> {
        fn hash<H: Hasher>(&self, hasher: &mut H) {
            self.look().hash(hasher);
        }
    }

    /// The looks that it takes to split and to refuse so many descriptors of 16 limits.
    fn looks(descriptors: usize) -> usize {
        let shape = Shape::of(Meter::Bucket, SECOND, 1.0);
        let item = |index: usize| {
            let check = Check::of_one_hit(index as u128, shape.clone(), 0.0);
            Item { check, group: index / 16, role: Role::Enforce, handling: Handling::default() }
        };
        let items: Vec<Item> = (0..descriptors * 16).map(item).collect();
        let looks = cell::Cell::new(0);
        assert_eq!(
            all_or_nothing::split(&items, |item| Watched(item.group, &looks)).len(),
            descriptors
        );
        let checks: Vec<_> = items.iter().map(|item| Watched(&item.check, &looks)).collect();
        let mut ledger = Ledger::open(&checks, |_| Cell::open(&[], &shape, 0.0));
        let verdicts = settle(&checks, &ledger.places, &mut ledger.cells);
        assert!(verdicts.iter().all(|verdict| verdict.refused));
        looks.get()
    }

    #[test]
    fn the_work_of_deciding_locally_is_linear_in_the_descriptors() {
        let [few, more, most] = [256, 512, 1024].map(looks);
        assert!(more < few * 21 / 10 && most < more * 21 / 10, "{few}, {more}, {most}");
    }
}
