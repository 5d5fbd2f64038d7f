//! Tickets without Redis: the rolls are in this process.

use std::collections::BTreeSet;

use super::Memory;
use crate::{
    algorithm::{Cell, SECOND, Spot},
    store::{
        request::{Item, Outcome, Source},
        ticket::{
            Ending, Event, Hold, Holders, Kind, Reservation, Sheet, Ticketing, place, slot_outcome,
        },
        units::{LocalTime, RedisTime},
    },
};

/// For so long a roll remembers that tickets have expired, as in Redis.
const AFTERLIFE: f64 = 3600.0 * SECOND;

#[derive(Default)]
pub struct Roll {
    kind: Kind,
    open: BTreeSet<(RedisTime, u64)>,
    expired: u32,
    last_expiry: f64,
}

impl Sheet for Roll {
    fn tickets(&self) -> usize {
        self.open.len()
    }

    fn drop_oldest(&mut self) {
        self.open.pop_first();
    }

    fn is_blank(&self) -> bool {
        self.open.is_empty() && self.expired == 0
    }
}

impl Memory {
    fn on_roll<T>(&self, key: u128, kind: Kind, now: f64, edit: impl FnOnce(&mut Roll) -> T) -> T {
        self.rolls.lock().edit(key, |roll| {
            self.tidy(roll, now);
            roll.kind = kind;
            edit(roll)
        })
    }

    fn tidy(&self, roll: &mut Roll, now: f64) {
        while roll.open.first().is_some_and(|(until, _)| until.micros() <= now) {
            roll.drop_oldest();
            (roll.expired, roll.last_expiry) = (roll.expired.saturating_add(1), now);
            self.tally.add(roll.kind, Event::Expired, 1);
        }
        if roll.open.is_empty() && roll.last_expiry + AFTERLIFE < now {
            roll.expired = 0;
        }
    }

    pub(super) fn sweep_rolls(&self, now: f64) {
        self.rolls.lock().edit_some(|_, roll| self.tidy(roll, now));
    }

    pub fn take_slot(&self, (item, ticketing, id): (&Item, Ticketing, u64), now: f64) -> Outcome {
        let (spot, capacity) = (ticketing.spot(item.check.key, id, now), item.check.capacity);
        self.on_roll(spot.key, Kind::Slot, now, |roll| {
            let taken = (roll.open.len() as f64) < capacity && roll.open.insert(place(spot));
            slot_outcome(taken, roll.open.len() as u32, capacity, now, Source::Memory)
        })
    }

    pub fn add_reservation(&self, spot: Spot) {
        self.on_roll(spot.key, Kind::Reservation, spot.at, |roll| roll.open.insert(place(spot)));
    }

    pub fn end(&self, hold: &Hold, ending: Ending, now: f64) {
        let Hold { spot, reservation, .. } = hold;
        let done = self.on_roll(spot.key, hold.kind(), now, |roll| roll.open.remove(&place(*spot)));
        self.tally.came_back(hold.kind(), ending, done);
        if let Some(reservation) = reservation.as_ref().filter(|_| done) {
            self.correct(*spot, reservation, ending.hits(), now);
        }
    }

    fn correct(&self, spot: Spot, reservation: &Reservation, hits: u64, now: f64) {
        let (shape, change) = (&reservation.shape, reservation.correction(hits, now));
        self.table.lock_keys([spot.key]).update(spot.key, LocalTime::from_micros(now), |entry| {
            let mut cell = Cell::open(&entry.value, shape, now);
            cell.amend(shape, if change < 0.0 { spot.at } else { now }, change);
            entry.value = cell.state().clone();
            entry.expires = LocalTime::from_micros(cell.expires(shape));
        });
    }

    /// The tickets of a key, which a `reset` then forgets.
    pub fn holders(&self, key: u128, kind: Kind, reset: bool, now: f64) -> Holders {
        self.on_roll(key, kind, now, |roll| {
            let holders = Holders { open: roll.open.len() as u32, expired: roll.expired };
            if reset {
                *roll = Roll::default();
            }
            holders
        })
    }
}
