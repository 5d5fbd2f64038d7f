//! Tickets on rolls in Redis.
//!
//! A step can be sent again, so nothing here is guessed and settled as hits are. Whatever was decided
//! without Redis becomes a *note*, which is sent until Redis has run it.

mod end;
mod notes;
mod take;

use std::{sync::Arc, time::Duration};

pub use notes::Notes;
use take::Taking;

use super::{Layout, Purpose, Receipt, Replica, Turn};
use crate::{
    algorithm::{Action, Found, Spot, Step},
    store::{
        request::{Outcome, Source},
        shard::Shard,
        ticket::{Event, Holders, Kind, Ticketing},
        units::{RedisTime, Replicas},
        work::{Fate, Task, Work},
    },
};

/// A round sends no further roll's notes beyond so many.
const MOST_OF_A_ROUND: usize = 2048;

/// A step that is out, and what it is for.
pub struct Errand<C> {
    step: Step,
    kind: Kind,
    waiter: Waiter<C>,
}

enum Waiter<C> {
    Nobody,
    /// Wants to know only whether Redis ran it.
    Caller(C),
    Taking(Taking<C>),
}

impl<L: Layout, C> Turn<'_, L, C> {
    fn shard_of_roll(&self, key: u128) -> Arc<Shard> {
        self.layout.shard(key, Step::SHAPE)
    }

    fn time_of_roll(&self, key: u128) -> RedisTime {
        self.shard_of_roll(key).outlook().clock.redis(self.now)
    }

    /// `within` is the longest that it may wait to be sent, if that matters.
    fn send_step(&mut self, step: Step, kind: Kind, waiter: Waiter<C>, within: Option<Duration>) {
        let within = within.unwrap_or_else(|| self.shard_of_roll(step.spot.key).longest_silence());
        self.work.push(Work {
            task: Task::Step(step),
            deadline: self.now + within,
            receipt: Receipt(Purpose::Ticket(Box::new(Errand { step, kind, waiter }))),
        });
    }

    fn send_waiting(&mut self, key: u128, notes: &mut Notes) {
        if notes.has_waiting() && self.shard_of_roll(key).outlook().replying {
            for step in notes.send_waiting(key) {
                self.send_step(step, notes.kind, Waiter::Nobody, None);
            }
        }
    }
}

impl Replica {
    fn on_notes<T>(
        &self,
        key: u128,
        kind: Kind,
        time: RedisTime,
        edit: impl FnOnce(&mut Notes) -> T,
    ) -> T {
        self.rolls.lock().edit(key, |notes| {
            notes.tidy(time);
            notes.kind = kind;
            edit(notes)
        })
    }

    /// Puts a reservation on its roll. That only serves to tell if it expires, so nobody waits for it.
    pub fn add_reservation<L: Layout, C>(&self, spot: Spot, turn: &mut Turn<L, C>) {
        self.on_notes(spot.key, Kind::Reservation, turn.time_of_roll(spot.key), |notes| {
            notes.add(spot);
            turn.send_waiting(spot.key, notes);
        });
    }

    /// Reads a roll, or resets it. The `caller`'s answer has the source `Redis` only if that was done.
    pub fn look_at_roll<L: Layout, C>(
        &self,
        key: u128,
        ticketing: Ticketing,
        action: Action,
        caller: C,
        turn: &mut Turn<L, C>,
    ) {
        let spot = ticketing.spot(key, 0, turn.time_of_roll(key).micros());
        let within = Some(turn.shard_of_roll(key).timeout);
        turn.send_step(Step { spot, action }, ticketing.kind, Waiter::Caller(caller), within);
    }

    /// The tickets of a key, as far as this replica knows. What Redis has not heard of is taken
    /// to have happened on so many `replicas`.
    pub fn holders(&self, key: u128, replicas: Replicas) -> Holders {
        self.rolls.lock().edit(key, |notes| Holders {
            open: notes.estimate(replicas).max(0) as u32,
            expired: notes.expired,
        })
    }

    /// Sends notes that have waited for Redis, and forgets what has expired.
    pub fn tend_rolls<L: Layout, C>(&self, turn: &mut Turn<L, C>) {
        let mut unheard = Vec::new();
        self.rolls.lock().edit_some(|key, notes| {
            notes.tidy(turn.time_of_roll(key));
            unheard.extend(notes.unheard.drain(..).map(|(at, end)| (key, notes.kind, at, end)));
            if turn.work.len() < MOST_OF_A_ROUND {
                turn.send_waiting(key, notes);
            }
        });
        // They came back in time, and Redis can no longer tell whether they had before.
        for (key, kind, at, end) in unheard {
            self.tally.came_back(kind, end.ending, true);
            if let Some(correction) = end.conclude(true, turn.time_of_roll(key)) {
                self.correct(key, at, correction, turn);
            }
        }
        self.write_back_touched(turn);
    }

    /// The error is the fate of a step that is not known to have run.
    pub(super) fn end_errand<L: Layout, C>(
        &self,
        Errand { step, kind, waiter }: Errand<C>,
        result: Result<Found, &Fate>,
        turn: &mut Turn<L, C>,
    ) {
        let (key, time) = (step.spot.key, turn.time_of_roll(step.spot.key));
        let correction = self.on_notes(key, kind, time, |notes| {
            notes.is_being_read &= step.action != Action::Read;
            let found = match result {
                Ok(found) => found,
                Err(fate) => return notes.failed(&step)?.end.as_mut()?.go_ahead(fate, time),
            };
            self.tally.add(kind, Event::Expired, found.lapsed);
            notes.saw(found.open, step.spot, time);
            if matches!(step.action, Action::Read | Action::Reset) {
                notes.expired = found.expired;
            }
            let note = notes.ran(&step);
            turn.send_waiting(key, notes);
            let end = note?.end?;
            let was_first = end.was_first(found);
            self.tally.came_back(kind, end.ending, was_first);
            end.conclude(was_first, time)
        });
        if let Some(correction) = correction {
            self.correct(key, step.spot.at, correction, turn);
        }
        match waiter {
            Waiter::Nobody => {}
            Waiter::Caller(caller) => {
                let source = if result.is_ok() { Source::Redis } else { Source::Fallback };
                turn.answers.push((caller, Outcome::of_nothing(source)));
            }
            Waiter::Taking(taking) => self.end_taking(&taking, step.spot, result, turn),
        }
    }

    /// A step that is out has passed its deadline.
    pub(super) fn errand_is_overdue<L: Layout, C>(
        &self,
        errand: &Errand<C>,
        turn: &mut Turn<L, C>,
    ) {
        if let Waiter::Taking(taking) = &errand.waiter {
            self.end_taking(taking, errand.step.spot, Err(&Fate::Unknown), turn);
        }
    }
}
