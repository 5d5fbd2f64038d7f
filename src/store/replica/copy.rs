//! Keeps a copy of each adopted count in weir's own key, so that `--adopt-counts` can be turned on
//! and off without starting a long window again.
//!
//! The adopted key is the one that counts. Its copy follows within about a second. In return, an
//! adopted key that does not exist yet starts from the copy. Both are only ever raised, so every
//! replica may do the same.

use super::{Layout, Purpose, Receipt, Replica, Turn};
use crate::{
    algorithm::{Check, SECOND, Shape, State},
    store::{
        units::RedisTime,
        work::{Claim, Fate, Sighting, Task, Work},
    },
};

/// A shorter window is not worth a second key.
const SHORTEST_WINDOW: f64 = 3600.0 * SECOND;

/// An adopted key that was found missing, while its copy is being read.
pub struct Missing {
    key: u128,
    shape: Shape,
    time: RedisTime,
}

/// A check that only reads the copy of a key of this shape, if that has one.
pub fn copy_of(shape: &Shape) -> Option<Check> {
    let adopted = shape.adopted.as_ref().filter(|_| shape.window >= SHORTEST_WINDOW)?;
    Some(Check::of_reading(adopted.own_key, Shape { adopted: None, ..shape.clone() }))
}

impl Replica {
    pub(super) fn keep_copy<L: Layout, C>(&self, sighting: &Sighting, turn: &mut Turn<L, C>) {
        let Some(copy) = copy_of(&sighting.shape) else { return };
        let Sighting { key, shape, state, time, .. } = sighting;
        if let Some(&used) = state.first() {
            self.raise((copy.key, &copy.shape), used, (shape, *time), turn);
        }
        if sighting.was_missing {
            let missing = Missing { key: *key, shape: shape.clone(), time: *time };
            turn.work.push(Work {
                deadline: turn.now + turn.shard_of(&copy).longest_silence(),
                task: Task::Claim(Claim::from_buf([copy])),
                receipt: Receipt(Purpose::ReadCopy(Box::new(missing))),
            });
        }
    }

    pub(super) fn end_reading_copy<L: Layout, C>(
        &self,
        missing: &Missing,
        fate: &Fate,
        turn: &mut Turn<L, C>,
    ) {
        let Missing { key, shape, time } = missing;
        if let Fate::Ran(verdicts) = fate
            && let Some(copy) = verdicts.first()
            && self.raise((*key, shape), copy.used, (shape, *time), turn)
        {
            self.table.lock_keys([*key]).edit(*key, |entry| entry.value.hurry(shape));
            turn.touched.push(*key);
        }
    }

    /// Has Redis hold at least `used` in a key, as of a sighting of the adopted one: a later reset
    /// voids it. Returns whether there is anything to tell.
    fn raise<L: Layout, C>(
        &self,
        (key, shape): (u128, &Shape),
        used: f64,
        (adopted, time): (&Shape, RedisTime),
        turn: &Turn<L, C>,
    ) -> bool {
        let end = adopted.adopted.as_ref().map_or(0.0, |adopted| adopted.end);
        if used == 0.0 || time.micros() >= end {
            return false;
        }
        self.table.lock_keys([key]).update(key, turn.now, |entry| {
            entry.value.raise(shape, State::from_buf([used, 0.0, end]), time);
            entry.expires = entry.expires.max(turn.now + RedisTime::from_micros(end).since(time));
        });
        true
    }
}
