//! Taking a slot: in Redis, or else from this replica's share.

use std::time::Duration;

use parking_lot::Mutex;

use super::Waiter;
use crate::{
    algorithm::{Action, Found, Spot, Step},
    store::{
        replica::{Layout, Replica, Turn},
        request::{Handling, Item, OnFailure, Outcome, Source},
        ticket::{Kind, Ticketing, slot_outcome},
        units::{LocalTime, RedisTime},
        work::Fate,
    },
};

#[derive(Clone, Copy)]
struct Wish {
    capacity: f64,
    handling: Handling,
}

/// A call for a slot, while its step is out.
pub struct Taking<C> {
    wish: Wish,
    arrived: LocalTime,
    budget: Duration,
    /// `None` once it has been answered.
    caller: Mutex<Option<C>>,
}

impl Replica {
    /// Answers at once, or else later as [`Self::decide`] does. The verdict's time is the ticket's.
    pub fn take_slot<L: Layout, C>(
        &self,
        (item, ticketing, id): (&Item, Ticketing, u64),
        budget: Duration,
        caller: impl FnOnce() -> C,
        turn: &mut Turn<L, C>,
    ) -> Option<Outcome> {
        let (key, capacity) = (item.check.key, item.check.capacity);
        let shard = turn.shard_of_roll(key);
        let (outlook, budget) = (shard.outlook(), budget.min(shard.timeout));
        let (time, wish) =
            (outlook.clock.redis(turn.now), Wish { capacity, handling: item.handling });
        let spot = ticketing.spot(key, id, time.micros());
        if !outlook.can_answer_within(budget) {
            shard.count_late_call(budget, turn.now);
            return Some(self.take_from_share(wish, spot, false, turn));
        }
        self.on_notes(key, Kind::Slot, time, |notes| turn.send_waiting(key, notes));
        let caller = Mutex::new(Some(caller()));
        let waiter = Waiter::Taking(Taking { wish, arrived: turn.now, budget, caller });
        turn.send_step(
            Step { spot, action: Action::Take { capacity } },
            Kind::Slot,
            waiter,
            Some(budget),
        );
        None
    }

    pub(super) fn end_taking<L: Layout, C>(
        &self,
        Taking { wish, arrived, budget, caller }: &Taking<C>,
        spot: Spot,
        result: Result<Found, &Fate>,
        turn: &mut Turn<L, C>,
    ) {
        let Some(caller) = caller.lock().take() else { return };
        let shard = turn.shard_of_roll(spot.key);
        let outcome = match result {
            Ok(Found { done, open, .. }) => {
                shard.count_timely_call();
                slot_outcome(done, open, wish.capacity, spot.at, Source::Redis)
            }
            Err(fate) => {
                if turn.now.since(*arrived) < *budget {
                    shard.count_failed_call(turn.now);
                } else {
                    shard.count_late_call(*budget, turn.now);
                }
                self.take_from_share(*wish, spot, matches!(fate, Fate::Unknown), turn)
            }
        };
        turn.answers.push((caller, outcome));
    }

    fn take_from_share<L: Layout, C>(
        &self,
        Wish { capacity, handling }: Wish,
        spot: Spot,
        may_run: bool,
        turn: &mut Turn<L, C>,
    ) -> Outcome {
        let (outlook, replicas) = (turn.shard_of_roll(spot.key).outlook(), self.fleet.size());
        self.on_notes(spot.key, Kind::Slot, RedisTime::from_micros(spot.at), |notes| {
            let taken = match handling.policy(outlook.trouble_for(turn.now)) {
                OnFailure::Local => (notes.estimate(replicas).max(0) as f64) < capacity,
                OnFailure::Allow => true,
                OnFailure::Deny => false,
            };
            if taken {
                notes.add(spot);
            } else if may_run {
                notes.void(spot);
            } else if outlook.replying && !std::mem::replace(&mut notes.is_being_read, true) {
                // Nothing else would show this replica that slots have been freed through others.
                turn.send_step(
                    Step { spot, action: Action::Read },
                    Kind::Slot,
                    Waiter::Nobody,
                    None,
                );
            }
            turn.send_waiting(spot.key, notes);
            let open = notes.estimate(replicas).clamp(0, capacity as i64) as u32;
            slot_outcome(taken, open, capacity, spot.at, Source::Fallback)
        })
    }
}
