//! Tickets in the simulation: what the server's driver does for them, and what Envoy does with them.

mod cases;
pub mod generate;
pub mod promises;

use std::{collections::BTreeMap, time::Duration};

use super::{
    scenario::Client,
    world::{Caller, Happening, World, items},
};
use crate::store::{
    Outcome, Source,
    ticket::{Admission, Admitted, Ending, Hold, Kind},
};

/// What becomes of the tickets of a scenario. The fractions are of all tickets.
#[derive(Clone, Copy, Debug)]
pub struct Habits {
    /// A ticket comes back after a random time in this range, on any replica.
    pub lasts: [Duration; 2],
    pub lost: f64,
    pub repeated: f64,
    /// The true hits are a random part of the estimate, in this range.
    pub costs: [f64; 2],
}

/// What was seen of tickets in one history.
#[derive(Default)]
pub struct Seen {
    pub visits: Vec<Visit>,
    /// The open tickets of each key in Redis at the end.
    pub open: BTreeMap<u128, u32>,
}

/// One call, and its ticket.
pub struct Visit {
    pub at: Duration,
    pub replica: usize,
    /// How many replicas that one counted.
    pub counted: u32,
    pub budget: Duration,
    pub keys: Vec<u128>,
    pub hits: u64,
    pub true_hits: u64,
    pub answer: Option<(Duration, Outcome)>,
    pub holds: Vec<Hold>,
    /// When its ticket reached a replica.
    pub returns: Vec<Duration>,
    admission: Admission,
    slots: Vec<Option<Outcome>>,
}

impl Visit {
    pub fn was_local(&self) -> bool {
        self.answer.as_ref().is_none_or(|(_, outcome)| outcome.source == Source::Fallback)
    }

    pub fn describe(&self) -> String {
        let Self { replica, hits, true_hits, returns, .. } = self;
        let Some((_, Outcome { verdicts, refused, source })) = &self.answer else {
            return format!("replica {replica} gives no answer");
        };
        let (verb, used): (_, Vec<f64>) = (
            if *refused { "refuses" } else { "admits" },
            verdicts.iter().map(|own| own.used).collect(),
        );
        format!(
            "replica {replica} {verb} {hits} (truly {true_hits}) by {}, with {used:?} in use; back at {returns:.3?}",
            source.name()
        )
    }
}

impl World<'_> {
    fn visit(&mut self, number: usize) -> &mut Visit {
        &mut self.history.tickets.visits[number]
    }

    pub(super) fn start_visit(&mut self, replica: usize, client: &Client, habits: Habits) {
        let (number, budget) = (self.history.tickets.visits.len(), client.budget);
        let items = items(&self.scenario.policies, &client.descriptors, client.hits, false, budget);
        let keys = items.iter().map(|item| item.check.key).collect();
        let admission = Admission::new(items, 100 * number as u64);
        let slots: Vec<_> =
            admission.slots().map(|(item, own, id)| (item.clone(), own, id)).collect();
        let [least, most] = habits.costs;
        self.history.tickets.visits.push(Visit {
            at: self.now,
            replica,
            counted: self.processes[replica].replica.fleet.size().get(),
            budget,
            keys,
            hits: client.hits,
            true_hits: (client.hits as f64 * (least + (most - least) * self.random.f64())) as u64,
            answer: None,
            holds: Vec::new(),
            returns: Vec::new(),
            admission,
            slots: slots.iter().map(|_| None).collect(),
        });
        if slots.is_empty() {
            self.count_visit(number);
        }
        for (index, (item, ticketing, id)) in slots.into_iter().enumerate() {
            let caller = || Caller::Slot { visit: number, index };
            let slot = (&item, ticketing, id);
            if let Some(outcome) =
                self.step(replica, |core, turn| core.take_slot(slot, budget, caller, turn))
            {
                self.took_slot(number, index, outcome);
            }
        }
    }

    pub(super) fn took_slot(&mut self, number: usize, index: usize, outcome: Outcome) {
        let slots = &mut self.visit(number).slots;
        assert!(slots[index].replace(outcome).is_none(), "a call for a slot was answered twice");
        if slots.iter().all(Option::is_some) {
            self.count_visit(number);
        }
    }

    fn count_visit(&mut self, number: usize) {
        let now = self.now;
        let Visit { at, replica, budget, admission, slots, .. } = self.visit(number);
        let (replica, rest) = (*replica, budget.saturating_sub(now - *at));
        let counters = admission.counters(&slots.iter().flatten().cloned().collect::<Vec<_>>());
        let outcome = match counters.is_empty() {
            true => Some(Outcome::of_nothing(Source::None)),
            false => self.step(replica, |core, turn| {
                core.decide(&counters, rest, || Caller::Visit(number), turn)
            }),
        };
        if let Some(outcome) = outcome {
            self.end_visit(number, &outcome);
        }
    }

    pub(super) fn end_visit(&mut self, number: usize, counted: &Outcome) {
        let now = self.now;
        let visit = self.visit(number);
        let slots: Vec<Outcome> = visit.slots.drain(..).flatten().collect();
        let Admitted { outcome, holds, surplus } = visit.admission.finish(&slots, counted);
        (visit.answer, visit.holds) = (Some((now, outcome)), holds.clone());
        let replica = visit.replica;
        self.step(replica, |core, turn| {
            surplus.iter().for_each(|hold| core.end(hold, Ending::Undo, None, turn));
            for hold in holds.iter().filter(|hold| hold.kind() == Kind::Reservation) {
                core.add_reservation(hold.spot, turn);
            }
        });

        let Habits { lasts: [least, most], lost, repeated, .. } = self.scenario.habits.unwrap();
        if !holds.is_empty() && self.random.f64() >= lost {
            for _ in 0..=u8::from(self.random.f64() < repeated) {
                let after = least + (most - least).mul_f64(self.random.f64());
                self.plan(after, Happening::Return { visit: number });
            }
        }
    }

    pub(super) fn return_ticket(&mut self, number: usize) {
        let (running, now) = (self.running(), self.now);
        let Some(replica) = self.random.choice(running) else { return };
        let visit = self.visit(number);
        visit.returns.push(now);
        let settle = Ending::Settle(visit.true_hits);
        for hold in visit.holds.clone() {
            let ending = if settle.ends(&hold) { settle } else { Ending::Release };
            self.step(replica, |core, turn| core.end(&hold, ending, None, turn));
        }
    }
}
