//! Overrides and bans in the simulation: what the server's driver does for them.

mod cases;
pub mod generate;
pub mod promises;
pub mod stored;

use std::{collections::BTreeMap, time::Duration};

use super::{
    link::{LinkId, Question},
    scenario::TIMEOUT,
    world::{Caller, World},
};
use crate::{
    limiter::{Call, Demand, Plan},
    store::{
        Item, Outcome,
        board::{About, Effect, Override, Page, Record, Strike, Struck, Terms},
        shard::Trip,
    },
};

/// What was seen of the board in one history.
#[derive(Default)]
pub struct Seen {
    /// Each record that was made: when, and by which replica.
    pub posts: Vec<(Duration, usize, Record)>,
    /// For each call, one for each of its descriptors.
    pub calls: BTreeMap<usize, Vec<Met>>,
    /// At the end, each running replica's terms for each id that was posted.
    pub boards: Vec<(usize, BTreeMap<u128, Terms>)>,
    pub in_redis: Vec<Record>,
}

/// How one descriptor of a call met its replica's board.
pub struct Met {
    pub overridden: Option<Terms>,
    pub banned: Option<Terms>,
    pub in_force: Vec<Effect>,
    /// Whether its first limit refused, once it has been answered.
    pub refused: bool,
}

/// The ids of a descriptor's override, and of its first limit's ban.
pub fn ids(demand: &Demand) -> (u128, Option<u128>) {
    let strike = demand.policy.limits[0].next_strike(demand.identity, None);
    (demand.identity, strike.map(|strike| strike.id))
}

impl<'a> World<'a> {
    /// The items of a call, as its replica's board has them.
    pub(super) fn plan_call(
        &mut self,
        replica: usize,
        demands: &'a [Demand<'a>],
        call: Call,
    ) -> Vec<Item> {
        let (number, now) = (self.history.calls.len(), self.local_time(replica));
        let view = self.processes[replica].board.view(|| now);
        let met = |demand: &Demand| {
            let get = |id| view.as_ref()?.get(id).copied();
            let (overridden, banned) = (get(ids(demand).0), ids(demand).1.and_then(get));
            let holds = |terms: &&Terms| view.as_ref().is_some_and(|view| terms.holds_at(view.now));
            let in_force =
                overridden.iter().chain(&banned).filter(holds).map(|terms| terms.effect).collect();
            Met { overridden, banned, in_force, refused: false }
        };
        self.history.board.calls.insert(number, demands.iter().map(met).collect());
        let plan = Plan::under(demands, call, view.as_ref());
        let items = plan.items.to_vec();
        self.plans.insert(number, plan);
        items
    }

    /// Counts the strikes of a call that has been answered.
    pub(super) fn count_strikes(&mut self, number: usize) {
        let Some(plan) = self.plans.remove(&number) else { return };
        let call = &self.history.calls[number];
        let (replica, decision) = (call.replica, plan.conclude(&call.answer.as_ref().unwrap().1));
        for (met, status) in
            self.history.board.calls.get_mut(&number).unwrap().iter_mut().zip(&decision.statuses)
        {
            met.refused = status.readings.first().is_some_and(|reading| reading.refused);
        }
        for strike in decision.strikes(|_| About::default()) {
            let (item, mut strike) = (strike.item(), Some(strike));
            let caller = || Caller::Strike(strike.take().unwrap().into());
            if let Some(outcome) =
                self.step(replica, |core, turn| core.decide(&[item], TIMEOUT, caller, turn))
            {
                self.struck(replica, strike.unwrap(), &outcome);
            }
        }
    }

    pub(super) fn struck(&mut self, replica: usize, strike: Strike, outcome: &Outcome) {
        let struck =
            self.processes[replica].board.conclude(strike, outcome, self.local_time(replica));
        if let Some(Struck::Banned(record)) = struck {
            self.history.board.posts.push((self.now, replica, record));
        }
    }

    /// An operator sets an override, or removes it.
    pub(super) fn set_override(&mut self, replica: usize, id: u128, size: Option<Option<u32>>) {
        let (board, now) = (&self.processes[replica].board, self.local_time(replica));
        match size {
            Some(size) => {
                _ = board.set_overrides(
                    vec![Override { id, size, life: None, global: false, about: About::default() }],
                    now,
                )
            }
            None => board.remove_override(id, now),
        }
        self.note_post(replica, id);
    }

    pub(super) fn lift_ban(&mut self, replica: usize, demand: &Demand) {
        let now = self.local_time(replica);
        let next = demand.policy.limits[0].next_strike(demand.identity, None);
        if let Some(ban) = next.and_then(|next| self.processes[replica].board.lift(&next, now)) {
            self.note_post(replica, ban.id);
        }
    }

    fn note_post(&mut self, replica: usize, id: u128) {
        let terms = self.terms(replica, id).unwrap();
        self.history.board.posts.push((
            self.now,
            replica,
            Record { id, terms, about: About::default() },
        ));
        self.exchange(replica);
    }

    fn terms(&self, replica: usize, id: u128) -> Option<Terms> {
        self.processes[replica].board.view(|| self.local_time(replica))?.get(id).copied()
    }

    /// Starts an exchange, unless one is out. The board lives on the first shard.
    pub(super) fn exchange(&mut self, replica: usize) {
        let process = &mut self.processes[replica];
        if process.offer.is_none() && process.links[0].takes_questions() {
            process.offer = process.board.offer(process.shards.all[0].outlook().lost_data_at);
            self.ask(LinkId { replica, shard: 0 }, Question::Board);
        }
    }

    pub(super) fn hear_page(&mut self, replica: usize, page: Page, trip: Trip) {
        let process = &mut self.processes[replica];
        if process.board.hear(process.offer.take().unwrap(), page, trip) {
            self.exchange(replica);
        }
    }

    pub(super) fn note_boards(&mut self, running: Vec<usize>) {
        for replica in running {
            let ids = self.history.board.posts.iter().map(|(.., record)| record.id);
            let board = ids.filter_map(|id| Some((id, self.terms(replica, id)?))).collect();
            self.history.board.boards.push((replica, board));
        }
        self.history.board.in_redis = self.servers[0].board().records();
    }
}
