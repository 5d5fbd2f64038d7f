//! Works out what a run did. Redis returns only the values that it started from, and the Rust twins
//! of its scripts run the same work on those.

use smallvec::SmallVec;

use super::{
    shard::Trip,
    units::{Hits, RedisTime},
    work::{Checked, Sighting},
};
use crate::algorithm::{Cell, Check, Shape, State, Verdicts, WriteBack, settle};

/// A run of claims, as far as it has been followed.
pub struct Rerun<'a> {
    trip: Trip,
    cells: SmallVec<[Cell; 1]>,
    /// One for each cell.
    keys: SmallVec<[Key<'a>; 1]>,
}

struct Key<'a> {
    first_check: &'a Check,
    stored: State,
    last_check: Option<Checked>,
}

impl<'a> Rerun<'a> {
    pub fn new(trip: Trip, keys: usize) -> Self {
        Self { trip, cells: SmallVec::with_capacity(keys), keys: SmallVec::with_capacity(keys) }
    }

    /// Runs the next claim. `places` numbers its keys, in the order in which the run first met
    /// them, and `stored` gives what Redis held for a number.
    pub fn claim(
        &mut self,
        claim: &'a [Check],
        places: &[usize],
        mut stored: impl FnMut(usize, &Shape) -> State,
    ) -> Verdicts {
        for (check, &place) in claim.iter().zip(places) {
            if place == self.cells.len() {
                let stored = stored(place, &check.shape);
                self.cells.push(Cell::open(&stored, &check.shape, self.trip.time.micros()));
                self.keys.push(Key { first_check: check, stored, last_check: None });
            }
        }
        let verdicts = settle(claim, places, &mut self.cells);
        for ((check, &place), verdict) in claim.iter().zip(places).zip(&verdicts) {
            if check.op.decides() {
                let (used, capacity, refused) = (verdict.used, check.capacity, verdict.refused);
                self.keys[place].last_check = Some(Checked { used, capacity, refused });
            }
        }
        verdicts
    }

    /// Adds a sighting of each key whose number Redis `showed`.
    pub fn finish(self, showed: impl Fn(usize) -> bool, sightings: &mut Vec<Sighting>) {
        let Trip { sent, time, .. } = self.trip;
        let keys =
            self.keys.into_iter().zip(&self.cells).enumerate().filter(|(place, _)| showed(*place));
        for (_, (Key { first_check, stored, last_check }, cell)) in keys {
            let shape = &first_check.shape;
            sightings.push(Sighting {
                key: first_check.key,
                shape: shape.clone(),
                was_missing: stored.is_empty(),
                state: cell.changed().map_or(stored, |state| State::from_slice(state)),
                time,
                sent,
                found: Hits::from_count(cell.used - cell.change()),
                lasts: RedisTime::from_micros(cell.expires(shape)).since(time),
                last_check,
                reset_at: None,
            });
        }
    }
}

/// `reset_at` is the stored time of the key's last reset, or 0.
pub fn write_back(task: &WriteBack, stored: State, reset_at: f64, trip: Trip) -> Sighting {
    let written = task.run(&stored, reset_at, trip.time.micros());
    Sighting {
        key: task.key,
        shape: task.shape.clone(),
        was_missing: stored.is_empty(),
        state: if written.changed { written.cell.state().clone() } else { stored },
        time: trip.time,
        sent: trip.sent,
        found: Hits::from_count(written.found),
        lasts: RedisTime::from_micros(written.cell.expires(&task.shape)).since(trip.time),
        last_check: None,
        reset_at: Some(RedisTime::from_micros(written.reset_at)),
    }
}
