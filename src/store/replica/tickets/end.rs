//! Ending what a ticket holds, and correcting its estimate.
//!
//! A correction waits for Redis to say that this is the ticket's first end. If Redis cannot, further hits
//! are charged at once, and taken back should the ticket have ended before. Hits that are given back count
//! only here until then: a counter stops at zero, so a second refund could not be undone.

use super::Waiter;
use crate::{
    algorithm::{Action, Cell, Check, Found, Mark, Shape, Step},
    store::{
        replica::{
            Layout, Replica, Turn,
            debt::{Owed, Slice},
        },
        request::{Outcome, Source},
        ticket::{Ending, Hold, Reservation},
        units::{Hits, RedisTime, Replicas},
        work::Fate,
    },
};

/// All that follows from a ticket's end, if it is the first.
pub struct End {
    pub ending: Ending,
    pub mark: Option<Mark>,
    reservation: Option<Box<Reservation>>,
    /// The correction, if that has been made without Redis's word.
    made: Option<f64>,
    /// Whether the step may have run already, so that it finds its own work.
    may_have_run: bool,
}

/// Hits to charge to the counter of a reservation, or if negative to give back.
pub struct Correction {
    shape: Shape,
    hits: f64,
    reach: Reach,
    /// When the counter will have forgotten the reservation.
    forgets: f64,
}

/// Where a correction is made.
#[derive(Clone, Copy, PartialEq)]
enum Reach {
    Estimate,
    Redis,
    Both,
}

impl End {
    fn hits(&self, time: RedisTime) -> f64 {
        let of =
            |reservation: &Reservation| reservation.correction(self.ending.hits(), time.micros());
        self.reservation.as_deref().map_or(0.0, of)
    }

    fn correction(&self, hits: f64, reach: Reach) -> Option<Correction> {
        let Reservation { shape, forgets, .. } =
            self.reservation.as_deref().filter(|_| hits != 0.0)?;
        Some(Correction { shape: shape.clone(), hits, reach, forgets: *forgets })
    }

    /// Redis has not said whether this is the first end.
    pub fn go_ahead(&mut self, fate: &Fate, time: RedisTime) -> Option<Correction> {
        self.may_have_run |= matches!(fate, Fate::Unknown);
        if self.made.is_some() {
            return None;
        }
        let hits = *self.made.insert(self.hits(time));
        self.correction(hits, if hits > 0.0 { Reach::Both } else { Reach::Estimate })
    }

    pub fn was_first(&self, found: Found) -> bool {
        found.done || (self.may_have_run && found.mark == self.mark)
    }

    /// What is left to correct, once it is known whether this `was_first`.
    pub fn conclude(&self, was_first: bool, time: RedisTime) -> Option<Correction> {
        match (was_first, self.made) {
            (true, None) => self.correction(self.hits(time), Reach::Both),
            (true, Some(..0.0)) => self.correction(self.hits(time), Reach::Redis),
            (false, Some(hits @ 0.0..)) => self.correction(-hits, Reach::Both),
            _ => None,
        }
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
        let (spot, kind) = (hold.spot, hold.kind());
        // The microseconds are as good as random.
        let mark = (turn.now.since(Default::default()).subsec_micros() % 1000) as Mark;
        let mark = (!hold.confirmed).then_some(mark);
        let outlook = turn.shard_of_roll(spot.key).outlook();
        let time = outlook.clock.redis(turn.now);
        let end = End {
            ending,
            mark,
            reservation: hold.reservation.clone(),
            made: None,
            may_have_run: false,
        };
        let (mut step, mut correction) = (None, None);
        self.on_notes(spot.key, kind, time, |notes| {
            if time.micros() >= spot.until || !notes.end(spot, end) {
                self.tally.came_back(kind, ending, false);
            } else if outlook.replying {
                step = notes.send(spot);
            } else if let Some(note) = notes.failed(&Step { spot, action: Action::End { mark } }) {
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
            self.correct(spot.key, spot.at, correction, turn);
            self.write_back_touched(turn);
        }
    }

    /// Corrects the reservation of the time `at`. What Redis is to hear of is a debt, to be paid at once.
    pub(super) fn correct<L: Layout, C>(
        &self,
        key: u128,
        at: f64,
        correction: Correction,
        turn: &mut Turn<L, C>,
    ) {
        let shape = &correction.shape;
        let outlook = turn.layout.shard(key, shape).outlook();
        let replicas = if outlook.replying { Replicas::ONE } else { self.fleet.sharing(shape) };
        let (time, hits) = (outlook.clock.redis(turn.now), Hits::from_count(correction.hits.abs()));
        if correction.hits < 0.0 && time.micros() >= correction.forgets {
            return;
        }
        self.table.lock_keys([key]).update(key, turn.now, |entry| {
            let mut cell = Cell::open(entry.value.state(), shape, time.micros());
            let scaled =
                if correction.reach == Reach::Redis { 0.0 } else { hits.on_each(replicas).count() };
            let owed = if correction.hits > 0.0 {
                cell.add(shape, scaled);
                Owed::dated(&Check::of_reading(key, shape.clone()), &cell, hits, replicas)
            } else {
                cell.amend(shape, at, -scaled);
                let [at, until] = [at, correction.forgets].map(RedisTime::from_micros);
                Owed::Refund(Slice::new(at, until, hits, replicas))
            };
            entry.estimate(shape, &cell, turn.now);
            if correction.reach != Reach::Estimate {
                entry.value.owe(shape, owed);
            }
            entry.value.hurry(shape);
            if replicas > Replicas::ONE {
                entry.value.mark_supposed(shape);
            }
        });
        turn.touched.push(key);
    }
}
