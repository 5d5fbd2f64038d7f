//! Ending what a ticket holds, and correcting its estimate.
//!
//! A correction waits for Redis to say that this is the ticket's first end. If Redis cannot, it is made
//! at once, and taken back should the ticket turn out to have ended before.

use super::{Waiter, notes::End};
use crate::{
    algorithm::{Action, Cell, Check, Shape, Spot, Step},
    store::{
        replica::{
            Layout, Replica, Turn,
            debt::{Owed, Slice},
        },
        request::{Outcome, Source},
        ticket::{Ending, Hold, Kind, Tally},
        units::{Hits, RedisTime, Replicas},
        work::Fate,
    },
};

/// Hits to charge to the counter of a reservation, or if negative to give back.
pub struct Correction {
    shape: Shape,
    hits: f64,
    /// When the counter will have forgotten the reservation.
    forgets: f64,
}

impl End {
    fn correction(&self, hits: f64) -> Option<Correction> {
        let reservation = self.reservation.as_ref().filter(|_| hits != 0.0)?;
        Some(Correction { shape: reservation.shape.clone(), hits, forgets: reservation.forgets })
    }

    /// The correction, unless it has been made.
    fn make(&mut self, time: RedisTime) -> Option<Correction> {
        let reservation = self.reservation.as_ref().filter(|_| self.made.is_none())?;
        let hits = *self.made.insert(reservation.correction(self.ending.hits(), time.micros()));
        self.correction(hits)
    }

    /// Redis has not said whether this is the first end.
    pub(super) fn go_ahead(&mut self, fate: &Fate, time: RedisTime) -> Option<Correction> {
        self.may_have_run |= matches!(fate, Fate::Unknown);
        self.make(time)
    }

    /// Redis has said whether it `was_first`.
    pub(super) fn conclude(
        mut self,
        was_first: bool,
        kind: Kind,
        time: RedisTime,
        tally: &Tally,
    ) -> Option<Correction> {
        let counts = was_first || self.may_have_run;
        tally.came_back(kind, self.ending, counts);
        if counts { self.make(time) } else { self.correction(-self.made?) }
    }
}

impl Replica {
    /// Ends one hold. The `caller`, if any, is answered once Redis has heard of that, or cannot.
    pub fn end<L: Layout, C>(
        &self,
        hold: &Hold,
        ending: Ending,
        caller: Option<C>,
        turn: &mut Turn<L, C>,
    ) {
        let (spot, kind, remember) = (hold.spot, hold.kind(), !hold.confirmed);
        let outlook = turn.shard_of_roll(spot.key).outlook();
        let time = outlook.clock.redis(turn.now);
        let end =
            End { ending, reservation: hold.reservation.clone(), made: None, may_have_run: false };
        let (mut step, mut correction) = (None, None);
        self.on_notes(spot.key, kind, time, |notes| {
            if time.micros() >= spot.until || !notes.end(spot, remember, end) {
                self.tally.came_back(kind, ending, false);
            } else if outlook.replying {
                step = notes.send(spot);
            } else if let Some(note) =
                notes.failed(&Step { spot, action: Action::End { remember } })
            {
                correction = note.end.as_mut().and_then(|end| end.go_ahead(&Fate::NotRun, time));
            }
        });
        match step {
            Some(step) => {
                turn.send_step(step, kind, caller.map_or(Waiter::Nobody, Waiter::Caller), None)
            }
            None => turn
                .answers
                .extend(caller.map(|caller| (caller, Outcome::of_nothing(Source::Fallback)))),
        }
        if let Some(correction) = correction {
            self.correct(spot, correction, turn);
            self.write_back_touched(turn);
        }
    }

    /// Makes a correction a debt of the counter, to be paid at once.
    pub(super) fn correct<L: Layout, C>(
        &self,
        spot: Spot,
        correction: Correction,
        turn: &mut Turn<L, C>,
    ) {
        let (key, shape) = (spot.key, &correction.shape);
        let outlook = turn.layout.shard(key, shape).outlook();
        let replicas = if outlook.replying { Replicas::ONE } else { self.fleet.size() };
        let (time, hits) = (outlook.clock.redis(turn.now), Hits::from_count(correction.hits.abs()));
        if correction.hits < 0.0 && time.micros() >= correction.forgets {
            return;
        }
        self.table.lock_keys([key]).update(key, turn.now, |entry| {
            let mut cell = Cell::open(entry.value.state(), shape, time.micros());
            let scaled = hits.on_each(replicas).count();
            let owed = if correction.hits > 0.0 {
                cell.add(shape, scaled);
                Owed::dated(&Check::of_reading(key, shape.clone()), &cell, hits, replicas)
            } else {
                cell.amend(shape, spot.at, -scaled);
                let [at, until] = [spot.at, correction.forgets].map(RedisTime::from_micros);
                Owed::Refund(Slice::new(at, until, hits, replicas))
            };
            entry.estimate(shape, &cell, turn.now);
            entry.value.owe(shape, owed);
            entry.value.hurry(shape);
            if replicas > Replicas::ONE {
                entry.value.mark_supposed(shape);
            }
        });
        turn.touched.push(key);
    }
}
