//! Runs checks in this process, on copies of their keys' state.

use smallvec::SmallVec;

use super::{Item, Outcome, Source, parts};
use crate::algorithm::{Cell, Check, Verdict, Verdicts, settle};

/// The distinct keys of some checks, each opened once.
pub struct Ledger {
    pub cells: SmallVec<[Cell; 1]>,
    /// For each cell, the first check on it.
    firsts: SmallVec<[usize; 4]>,
    /// For each check, its cell.
    pub places: SmallVec<[usize; 4]>,
}

impl Ledger {
    pub fn open<C: AsRef<Check>>(checks: &[C], mut open: impl FnMut(&Check) -> Cell) -> Self {
        let mut ledger =
            Self { cells: SmallVec::new(), firsts: SmallVec::new(), places: SmallVec::new() };
        for (index, check) in checks.iter().map(C::as_ref).enumerate() {
            let seen = ledger.firsts.iter().position(|&i| checks[i].as_ref().key == check.key);
            ledger.places.push(seen.unwrap_or(ledger.cells.len()));
            if seen.is_none() {
                ledger.firsts.push(index);
                ledger.cells.push(open(check));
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
        let parts = parts::split(items, |_| ());
        let mut verdicts;
        if parts.len() == 1 {
            verdicts = settle(items, &self.places, &mut self.cells);
        } else {
            verdicts = Verdicts::from_elem(Verdict::default(), items.len());
            for part in &parts {
                let checks: SmallVec<[_; 4]> = part.iter().map(|&i| &items[i]).collect();
                let places: parts::Part = part.iter().map(|&i| self.places[i]).collect();
                for (&i, verdict) in part.iter().zip(settle(&checks, &places, &mut self.cells)) {
                    verdicts[i] = verdict;
                }
            }
        }
        let (refused, back) = parts::conclude(items, &verdicts);
        for i in back {
            self.cells[self.places[i]].add(&items[i].check.shape, -verdicts[i].charged);
            parts::uncharge(&mut verdicts[i]);
        }
        Outcome { verdicts, refused, source }
    }
}
