//! Keeps a copy of each adopted count in weir's own key, so that `--adopt-counts` can be turned on
//! and off without starting a long window again.
//!
//! The adopted key is the one that counts. Its copy follows within about a second, and is only ever
//! raised, so every replica may send its own. In return, whoever creates an adopted key adds what
//! weir had counted without the flag.

use super::{
    Layout, Purpose, Receipt, Replica, Turn,
    debt::{Owed, Slice},
};
use crate::{
    algorithm::{Check, SECOND, Shape, State},
    store::{
        units::{Hits, RedisTime, Replicas},
        work::{Claim, Fate, Sighting, Task, Work},
    },
};

/// A shorter window is not worth a second key.
const SHORTEST_WINDOW: f64 = 3600.0 * SECOND;
/// A copy's window ends so many microseconds late, which tells it from a count of weir's own. A copy
/// is never added back: that would undo the deletion of its key, by which operators free a client.
const MARK: f64 = 1.0;

/// An adopted key that was just created, while weir's own key is being read.
pub struct Created {
    check: Check,
    at: RedisTime,
    end: RedisTime,
}

/// A check that only reads the copy of a key of this shape, if that has one.
pub fn copy_of(shape: &Shape) -> Option<Check> {
    let adopted = shape.adopted.as_ref().filter(|_| shape.window >= SHORTEST_WINDOW)?;
    Some(Check::of_reading(adopted.own_key, Shape { adopted: None, ..shape.clone() }))
}

impl Replica {
    pub(super) fn keep_copy<L: Layout, C>(&self, sighting: &Sighting, turn: &mut Turn<L, C>) {
        let Sighting { key, shape, state, time, .. } = sighting;
        let Some((copy, adopted)) = copy_of(shape).zip(shape.adopted.as_ref()) else { return };
        let (used, end) =
            (state.first().copied().unwrap_or(0.0), RedisTime::from_micros(adopted.end));
        if used == 0.0 || *time >= end {
            return;
        }
        self.table.lock_keys([copy.key]).update(copy.key, turn.now, |entry| {
            entry.value.raise(&copy.shape, State::from_buf([used, 0.0, adopted.end + MARK]), *time);
            entry.expires = entry.expires.max(turn.now + end.since(*time));
        });
        if sighting.was_missing {
            let created = Created { check: Check::of_reading(*key, shape.clone()), at: *time, end };
            turn.work.push(Work {
                deadline: turn.now + turn.shard_of(&copy).longest_silence(),
                task: Task::Claim(Claim::from_buf([copy])),
                receipt: Receipt(Purpose::ReadOwn(Box::new(created))),
            });
        }
    }

    pub(super) fn add_own_count<L: Layout, C>(
        &self,
        created: &Created,
        fate: &Fate,
        turn: &mut Turn<L, C>,
    ) {
        let Created { check, at, end } = created;
        if let Fate::Ran(verdicts) = fate
            && let Some(own) = verdicts.first().filter(|own| own.whole_at == end.micros())
        {
            let hits = Slice::new(*at, *end, Hits::from_count(own.used), Replicas::ONE);
            self.owe(check, Owed::Charge(hits), turn);
        }
    }
}
