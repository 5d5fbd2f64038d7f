//! From the limits that apply to a request, and its costs, to one decision.

mod calendar;
mod factor;
mod limit;
mod prospect;
mod standing;
mod status;

use std::{borrow::Cow, sync::Arc, time::Duration};

pub use calendar::Calendar;
pub use factor::Factor;
pub use limit::{Algorithm, Limit, Policy, Unit};
pub use prospect::Prospect;
use smallvec::SmallVec;
use standing::Standing;
pub use standing::override_id;
pub use status::{Reading, Status};

use crate::{
    algorithm::{Link, Numbering, Op},
    store::{Item, Outcome, Role, Source, Store, board::View, local_now},
};

/// What one descriptor of a request asks for.
pub struct Demand<'a> {
    /// The digest of the domain and the entries.
    pub identity: u128,
    pub policy: Cow<'a, Policy>,
    pub hits: u64,
    pub refund: bool,
    /// Under `--adopt-counts`: how envoyproxy/ratelimit's keys for this descriptor start.
    pub stem: Option<Box<[u8]>>,
}

/// The circumstances of a call.
#[derive(Clone, Copy)]
pub struct Call {
    pub now: f64,
    /// The longest that the caller can be kept waiting, for Redis or for its turn.
    pub patience: Option<Duration>,
    /// Treat every descriptor as a quota.
    pub all_quotas: bool,
}

impl Call {
    /// Keeps back part of the caller's `timeout`, for the answer to reach it.
    pub fn new(now: f64, timeout: Option<Duration>, all_quotas: bool) -> Self {
        const RESERVE: Duration = Duration::from_millis(20);
        Self {
            now,
            patience: timeout.map(|timeout| timeout - RESERVE.min(timeout / 2)),
            all_quotas,
        }
    }
}

pub struct Decision<'a> {
    pub refused: bool,
    /// One for each descriptor.
    pub statuses: SmallVec<[Status<'a>; 1]>,
    /// How long a leaky bucket holds the answer.
    pub delay: Duration,
    pub source: Source,
}

/// A request's checks, ready for a store.
#[derive(Clone)]
pub struct Plan<'a> {
    demands: &'a [Demand<'a>],
    pub items: SmallVec<[Item; 1]>,
    /// The limit behind each item, with its size and standing at this moment.
    limits: SmallVec<[(&'a Limit, limit::Size, Standing); 1]>,
    /// The descriptors that an override has left no limit.
    exempt: Vec<usize>,
    pub gives_tickets: bool,
}

impl<'a> Plan<'a> {
    /// The limits as the rules have them.
    pub fn new(demands: &'a [Demand<'a>], call: Call) -> Self {
        Self::under(demands, call, None)
    }

    /// The limits as they stand in a server.
    pub fn for_store(demands: &'a [Demand<'a>], call: Call, store: &Store) -> Self {
        let mut plan = Self::under(demands, call, store.board().view(local_now).as_ref());
        plan.adopt(store);
        plan
    }

    /// The limits under a board's overrides and bans.
    pub fn under(demands: &'a [Demand<'a>], call: Call, board: Option<&View>) -> Self {
        let mut plan = Self {
            demands,
            items: SmallVec::new(),
            limits: SmallVec::new(),
            exempt: Vec::new(),
            gives_tickets: false,
        };
        let mut replaced = Numbering::default();
        for name in demands.iter().flat_map(|demand| &demand.policy.replaces) {
            replaced.number(name);
        }
        let mut a_quota_passes = false;
        for (group, demand) in demands.iter().enumerate() {
            let (policy, start) = (&*demand.policy, plan.items.len());
            let quota =
                (call.all_quotas || policy.quota) && !policy.limits.iter().any(Limit::is_in_flight);
            let role = match quota {
                _ if policy.shadow || demand.refund => Role::Advisory,
                true => Role::Quota,
                false => Role::Enforce,
            };
            let mut exempt = false;
            for (index, limit) in policy.limits.iter().enumerate() {
                if replaced.get(&&limit.name).is_some() {
                    continue;
                }
                let as_written = || Some((limit.size(), Standing::default()));
                let Some((size, standing)) =
                    board.map_or_else(as_written, |board| Standing::of(demand, index, board))
                else {
                    exempt = true;
                    continue;
                };
                let mut item = Item {
                    check: limit.check(demand, size, call),
                    group,
                    role,
                    handling: limit.handling,
                };
                if policy.additive {
                    item.check.link = Link::Pool;
                }
                standing.apply(&mut item);
                plan.gives_tickets |= item.handling.ticketing.is_some();
                plan.items.push(item);
                plan.limits.push((limit, size, standing));
            }
            if policy.additive && demand.refund {
                // What was spent last comes back first.
                plan.items[start..].reverse();
                plan.limits[start..].reverse();
            }
            match plan.items[start..].last_mut() {
                Some(last) => {
                    last.check.link = Link::And;
                    a_quota_passes |= quota && role == Role::Advisory;
                }
                None if exempt => {
                    plan.exempt.push(group);
                    a_quota_passes |= quota;
                }
                None => a_quota_passes |= call.all_quotas && !policy.unlimited,
            }
        }
        if a_quota_passes {
            let quotas = plan.items.iter_mut().filter(|item| item.role == Role::Quota);
            quotas.for_each(|item| item.role = Role::Advisory);
        }
        plan
    }

    /// Under `--adopt-counts`, the first limit of each descriptor that envoyproxy/ratelimit could have
    /// too counts in that one's key.
    pub fn adopt(&mut self, store: &Store) {
        let Some(shared) = store.shared() else { return };
        let mut last_adopted = None;
        for (item, (limit, ..)) in self.items.iter_mut().zip(&self.limits) {
            let Demand { stem, policy, .. } = &self.demands[item.group];
            if let Some(stem) = stem
                && limit.is_plain()
                && !policy.additive
                && last_adopted.replace(item.group) != Some(item.group)
            {
                shared.adopt(&mut item.check, stem);
            }
        }
    }

    /// Turns the plan into one that reads each key's usage and changes nothing.
    pub fn peek(mut self) -> Self {
        for Item { check, role, .. } in &mut self.items {
            (check.op, check.amount, check.need, check.bound) = (Op::Force, 0.0, 0.0, None);
            (check.link, *role) = (Link::And, Role::Advisory);
        }
        self
    }

    pub fn conclude(&self, outcome: &Outcome) -> Decision<'a> {
        let mut statuses: SmallVec<[Status; 1]> = self.demands.iter().map(Status::new).collect();
        let (mut delay, mut counted) = (0.0_f64, None);
        for ((item, &(limit, size, standing)), verdict) in
            self.items.iter().zip(&self.limits).zip(&outcome.verdicts)
        {
            statuses[item.group].readings.push(Reading::new(
                limit,
                size,
                standing,
                &item.check,
                verdict,
            ));
            // A request reaches the backend once, however many limits of its controller it has.
            if let Some(factor) = &limit.factor
                && item.check.op.decides()
                && (verdict.refused || !outcome.refused)
                && counted.replace(Arc::as_ptr(factor)) != Some(Arc::as_ptr(factor))
            {
                factor.count(item.check.amount, outcome.refused);
            }
            let holds = !verdict.refused && verdict.charged > 0.0;
            if holds && !self.demands[item.group].policy.shadow {
                delay = delay.max(verdict.delay);
            }
        }
        statuses.iter_mut().for_each(Status::combine);
        for &group in &self.exempt {
            statuses[group].unlimited = true;
        }
        let delay = Duration::from_micros(if outcome.refused { 0 } else { delay as u64 });
        Decision { refused: outcome.refused, statuses, delay, source: outcome.source }
    }
}
