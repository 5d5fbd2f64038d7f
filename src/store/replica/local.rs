//! Deciding the parts of a call that Redis did not, and noting what that leaves owed.

use std::ops::Range;

use smallvec::SmallVec;

use super::{
    Layout, Replica, Turn,
    call::{Part, Stage},
    debt::Owed,
    known::{Known, Parcel},
    share::{Share, settle_shares},
};
use crate::{
    algorithm::{Cell, Check, Op, Verdict, pools},
    store::{
        all_or_nothing::Indexes,
        ledger::Ledger,
        request::Item,
        table::Locked,
        units::{Hits, LocalTime, RedisTime, Replicas},
    },
};

/// What a caller was told of a part whose claim was still out.
pub struct Guess {
    pub parcel: Parcel,
    /// One for each item.
    pub told: Vec<Told>,
}

#[derive(Clone, Copy)]
pub struct Told {
    /// What Redis should hold for the item, going by the answer.
    pub owed: Owed,
    /// Whether the request passed, and this item's descriptor too.
    pub passed: bool,
}

/// A call's answer, before its charges are given back.
#[derive(Clone, Copy)]
pub struct Answer<'a> {
    pub verdicts: &'a [Verdict],
    pub refused: bool,
    /// The items whose charge is given back, in order.
    pub back: &'a [usize],
}

impl Answer<'_> {
    pub fn gives_back(&self, index: usize) -> bool {
        self.back.binary_search(&index).is_ok()
    }
}

/// The items of a call that are decided here, with their keys locked.
pub struct Local<'a> {
    replica: &'a Replica,
    locked: Locked<'a, Known>,
    /// Part after part.
    shares: SmallVec<[Share<'a>; 1]>,
    /// For each share, the index of its item.
    indexes: Indexes,
    ledger: Ledger,
}

/// The number of each part that is decided here, and where its shares stand.
fn local_parts(parts: &[Part]) -> SmallVec<[(usize, Range<usize>); 1]> {
    let (mut found, mut end) = (SmallVec::new(), 0);
    for (number, part) in parts.iter().enumerate().filter(|(_, part)| part.stage.is_local()) {
        found.push((number, end..end + part.indexes.len()));
        end += part.indexes.len();
    }
    found
}

impl<'a> Local<'a> {
    /// Fills in the verdicts of the parts that have none.
    pub fn decide(
        replica: &'a Replica,
        items: &'a [Item],
        parts: &[Part],
        verdicts: &mut [Verdict],
        now: LocalTime,
    ) -> Self {
        let unshared = items.iter().all(|item| item.handling.unshared);
        let (mut shares, mut indexes) = (SmallVec::<[Share; 1]>::new(), Indexes::new());
        let mut times = SmallVec::<[RedisTime; 2]>::new();
        for part in parts.iter().filter(|part| part.stage.is_local()) {
            let outlook = part.shard.outlook();
            for &index in &part.indexes {
                let Item { check, handling, .. } = &items[index];
                let policy = handling.policy(outlook.trouble_for(now));
                let replicas =
                    if unshared { Replicas::ONE } else { replica.fleet.sharing(&check.shape) };
                shares.push(Share::new(check, policy, replicas));
                indexes.push(index);
                times.push(outlook.clock.redis(now));
            }
        }

        let mut locked = replica.table.lock(&shares);
        let mut ledger = Ledger::open(&shares, |at| open(&mut locked, &shares[at], times[at]));
        for (_, own) in local_parts(parts) {
            let (shares, places) = (&shares[own.clone()], &ledger.places[own.clone()]);
            for (at, verdict) in own.zip(settle_shares(shares, places, &mut ledger.cells)) {
                verdicts[indexes[at]] = verdict;
            }
        }
        Self { replica, locked, shares, indexes, ledger }
    }

    /// Keeps the new estimates, and notes what Redis must come to hold for the answer.
    pub fn note<L: Layout, C>(mut self, parts: &mut [Part], answer: Answer, turn: &mut Turn<L, C>) {
        for (at, &index) in self.indexes.iter().enumerate() {
            if answer.gives_back(index) {
                let cell = &mut self.ledger.cells[self.ledger.places[at]];
                cell.add(&self.shares[at].whole.shape, -answer.verdicts[index].charged);
            }
        }
        self.keep_estimates(answer, turn);

        for (number, own) in local_parts(parts) {
            let stage = &mut parts[number].stage;
            let told = self.told(own.clone(), answer);
            let parcel = match stage {
                Stage::Overdue => Some(self.replica.new_parcel()),
                Stage::Unsent => None,
                _ => continue,
            };
            for (share, Told { owed, .. }) in self.shares[own].iter().zip(&told) {
                let Check { key, shape, .. } = share.whole;
                self.locked.edit(*key, |entry| match parcel {
                    _ if owed.slice().hits == Hits::NONE => {}
                    Some(parcel) => entry.value.await_claim(shape, parcel, *owed),
                    None => entry.value.owe(shape, *owed),
                });
            }
            if let Some(parcel) = parcel {
                *stage = Stage::Guessed(Box::new(Guess { parcel, told: told.into_vec() }));
            }
        }
    }

    fn keep_estimates<L: Layout, C>(&mut self, answer: Answer, turn: &mut Turn<L, C>) {
        for (first, cell) in self.ledger.keys() {
            let (check, changed) = (self.shares[first].whole, cell.changed().is_some());
            if !changed && check.op != Op::Refund && self.locked.get(check.key).is_none() {
                continue;
            }
            self.locked.update(check.key, turn.now, |entry| {
                entry.estimate(&check.shape, cell, turn.now);
                entry.rank(cell.used, check.capacity, answer.verdicts[self.indexes[first]].refused);
                entry.value.hurry(&check.shape);
                if changed && self.shares[first].replicas > Replicas::ONE {
                    entry.value.mark_supposed(&check.shape);
                }
            });
            turn.touched.push(check.key);
        }
    }

    /// The real hits of one part's shares.
    fn told(&self, part: Range<usize>, answer: Answer) -> SmallVec<[Told; 1]> {
        let mut told = SmallVec::new();
        for pool in pools(&self.shares[part.clone()]) {
            let pool = part.start + pool.start..part.start + pool.end;
            let mut rest = Hits::from_count(self.shares[pool.start].whole.amount);
            for at in pool.clone() {
                let (share, index) = (&self.shares[at], self.indexes[at]);
                let (verdict, given_back) = (&answer.verdicts[index], answer.gives_back(index));
                let hits = match share.whole.op {
                    _ if given_back => Hits::NONE,
                    // Redis may know of usage that this replica does not.
                    Op::Refund if at + 1 == pool.end => rest,
                    _ => share.hits(verdict.charged).min(rest),
                };
                rest -= hits;
                let cell = &self.ledger.cells[self.ledger.places[at]];
                told.push(Told {
                    owed: Owed::dated(share.whole, cell, hits, share.replicas),
                    passed: !(answer.refused || verdict.refused || given_back),
                });
            }
        }
        told
    }
}

/// Reads a key's estimate, supposing that the other replicas have gone on since Redis showed it.
fn open(locked: &mut Locked<Known>, share: &Share, time: RedisTime) -> Cell {
    let (check, replicas) = (share.whole, share.replicas);
    let opened = locked.edit(check.key, |entry| {
        let mut cell = Cell::open(entry.value.state(), &check.shape, time.micros());
        let missed = entry.value.take_missed(check, replicas);
        if cell.used > 0.0 {
            cell.add(&check.shape, missed.count());
        }
        cell
    });
    opened.unwrap_or_else(|| Cell::open(&[], &check.shape, time.micros()))
}
