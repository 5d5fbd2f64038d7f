//! What the manual promises of slots and reservations.

use std::{collections::BTreeMap, time::Duration};

use super::Visit;
use crate::store::{
    Item,
    simulation::{
        history::History,
        promises::{Breach, ensure},
        scenario::{Event, Scenario, TIMEOUT},
        world::items,
    },
    ticket::Kind,
};

/// Well over a round trip to a Redis next door.
const MOMENT: Duration = Duration::from_millis(2);

/// All that happened to one key.
struct Account<'a> {
    key: u128,
    limit: f64,
    life: Duration,
    visits: Vec<&'a Visit>,
    scenario: &'a Scenario,
    history: &'a History,
}

pub fn check(scenario: &Scenario, history: &History) -> Result<(), Breach> {
    for visit in &history.tickets.visits {
        let in_time = match &visit.answer {
            Some((at, _)) => *at - visit.at <= visit.budget + MOMENT,
            None => history.cut_short.contains(&visit.replica),
        };
        ensure(in_time, "a call is answered by its deadline", || visit.describe())?;
    }
    let descriptors: Vec<usize> = (0..scenario.policies.len()).collect();
    for Item { check, handling, .. } in items(&scenario.policies, &descriptors, 1, false, TIMEOUT) {
        let (key, ticketing) = (check.key, handling.ticketing.unwrap());
        let visits =
            history.tickets.visits.iter().filter(|visit| visit.keys.contains(&key)).collect();
        let account = Account {
            key,
            limit: check.capacity,
            life: ticketing.life(),
            visits,
            scenario,
            history,
        };
        account.redis_ends_with_the_tickets_that_are_out()?;
        if ticketing.kind == Kind::Slot {
            account.the_cap_holds()?;
            account.a_free_slot_is_given()?;
        } else {
            account.usage_is_the_true_cost()?;
        }
    }
    ensure(history.restless.is_empty(), "Redis is told everything in the end", || {
        format!("Replicas {:?} still have something to tell.", history.restless)
    })
}

impl Account<'_> {
    /// Each visit once for every hold that it has on this key.
    fn holders(&self) -> impl Iterator<Item = &Visit> {
        let holds =
            |visit: &Visit| visit.holds.iter().filter(|hold| hold.spot.key == self.key).count();
        self.visits.iter().flat_map(move |&visit| std::iter::repeat_n(visit, holds(visit)))
    }

    fn end_of(&self, visit: &Visit) -> Duration {
        visit.returns.iter().copied().fold(visit.at + self.life, Duration::min)
    }

    /// How often Redis has lost tickets, or a clock has made them older.
    fn upsets(&self) -> usize {
        let upsets = |(_, event): &&(_, Event)| matches!(event, Event::Kill { .. } | Event::StepRedisClock { .. } | Event::StepReplicaClock { .. } | Event::Join { clock_error: ..=-1 | 1.. });
        self.scenario.events.iter().filter(upsets).count()
    }

    /// Whether all that replicas had to tell has reached a Redis that kept it.
    fn is_whole(&self) -> bool {
        self.upsets() == 0 && self.history.cut_short.is_empty()
    }

    fn the_cap_holds(&self) -> Result<(), Breach> {
        let mut shares = BTreeMap::new();
        for visit in self.holders().filter(|visit| visit.was_local()) {
            let share: &mut f64 = shares.entry(visit.replica).or_default();
            *share = share.max((self.limit / f64::from(visit.counted)).ceil());
        }
        let repeats =
            self.holders().filter(|visit| visit.returns.len() > 1 && !shares.is_empty()).count();
        let bound = (self.limit + shares.values().sum::<f64>()) * (1 + self.upsets()) as f64
            + repeats as f64;
        // A slot that has passed to another replica is free again where it began once its ticket expires.
        let has_expired = !shares.is_empty() && self.life < self.scenario.end();
        let bound = if has_expired { 2.0 * bound } else { bound };
        // A replica's reading of Redis's clock lags by up to a round trip.
        let early = self.history.longest_trip + MOMENT;
        for visit in self.holders() {
            let now = visit.answer.as_ref().unwrap().0;
            let is_open = |other: &&Visit| {
                other.answer.as_ref().unwrap().0 <= now
                    && now < self.end_of(other)
                    && now + early < other.at + self.life
            };
            let open = self.holders().filter(is_open).count();
            ensure(
                open as f64 <= bound,
                "no more tickets are open than the cap and the shares",
                || format!("{open} at {now:?}, where the bound is {bound}"),
            )?;
        }
        Ok(())
    }

    fn a_free_slot_is_given(&self) -> Result<(), Breach> {
        for visit in self.visits.iter().filter(|_| self.scenario.events.is_empty()) {
            let (_, outcome) = visit.answer.as_ref().unwrap();
            let mut verdicts = visit.keys.iter().zip(&outcome.verdicts);
            if !verdicts.any(|(key, verdict)| *key == self.key && verdict.refused) {
                continue;
            }
            // A call that something else refuses has its slots for a moment.
            let may_hold = |other: &&&Visit| {
                let end = if other.holds.is_empty() { other.at } else { self.end_of(other) };
                other.at <= visit.at + MOMENT && visit.at <= end + MOMENT
            };
            let slots = |other: &&Visit| other.keys.iter().filter(|key| **key == self.key).count();
            let asked: usize = self.visits.iter().filter(may_hold).map(slots).sum();
            ensure(asked as f64 > self.limit, "no call is refused while a slot is free", || {
                visit.describe()
            })?;
        }
        Ok(())
    }

    fn redis_ends_with_the_tickets_that_are_out(&self) -> Result<(), Breach> {
        let out = self.holders().filter(|visit| self.end_of(visit) > self.history.end).count();
        let open = self.history.tickets.open[&self.key] as usize;
        ensure(open == out || !self.is_whole(), "every slot comes back, and no other", || {
            format!("Redis has {open} open tickets, and {out} are out.")
        })
    }

    fn usage_is_the_true_cost(&self) -> Result<(), Breach> {
        let is_settled =
            |visit: &Visit| visit.returns.first().is_some_and(|&at| at < visit.at + self.life);
        let cost = |visit: &Visit| if is_settled(visit) { visit.true_hits } else { visit.hits };
        let (sum, held) =
            (self.holders().map(cost).sum::<u64>() as f64, self.history.held[&self.key]);
        let detail = || format!("Redis holds {held}, and the true costs are {sum}.");
        if !self.is_whole() || !self.history.losses.is_empty() {
            return Ok(());
        }
        ensure(held >= sum, "no cost goes uncounted", detail)?;
        // Hits that are given back can get to Redis ahead of those that they are for.
        let any_local = self.visits.iter().any(|visit| visit.was_local());
        ensure(held == sum || any_local, "usage is the sum of the true costs", detail)?;
        let overran = self.holders().any(|visit| visit.true_hits > visit.hits);
        ensure(held <= self.limit || overran || any_local, "a budget is not overrun", detail)
    }
}
