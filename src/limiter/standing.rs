//! What the board has to say of one limit on one descriptor: overrides and bans.

use std::time::Duration;

use super::{Decision, Demand, Limit, Reading, limit::Size};
use crate::{
    algorithm::{MOST, Op},
    store::{
        Handling, Item, RedisTime, Source,
        board::{About, Effect, Strike, Terms, View},
        key::{self, Digest},
    },
};

/// Further refusals of one call are no strikes.
const MOST_STRIKES: usize = 16;

#[derive(Clone, Copy, Default)]
pub struct Standing {
    pub bar: Option<Bar>,
    /// The `requests_per_unit` that an override gives it.
    pub overridden: Option<u32>,
    /// When the key was last banned or freed.
    last_ban: Option<RedisTime>,
}

/// Refuses whatever the usage, and adds nothing to that.
#[derive(Clone, Copy)]
pub struct Bar {
    /// Else it is an override of 0.
    pub is_ban: bool,
    /// In microseconds; infinite if it has no end.
    pub lasts: f64,
}

/// The id of an override for the limit with this label, or without one for the whole descriptor.
pub fn override_id(identity: u128, label: Option<&str>) -> u128 {
    identity ^ label.map_or(0, digest_of_label)
}

pub(super) fn digest_of_label(label: &str) -> u128 {
    Digest::default().push(b"override").push(label.as_bytes()).finish()
}

impl Limit {
    fn ban_id(&self, identity: u128) -> u128 {
        key::combine(identity, self.id)
    }

    /// A refusal of this limit, if that leads to a ban. `since` is the time of the key's last record.
    fn strike(&self, identity: u128, since: Option<RedisTime>, about: About) -> Option<Strike> {
        let window = Duration::from_secs(self.window_seconds());
        let (id, ban) = (self.ban_id(identity), **self.ban.as_ref()?);
        Some(Strike { id, since, ban, window, global: self.global, about })
    }

    /// For how many microseconds the key is banned yet, also behind an override.
    pub fn banned_for(&self, identity: u128, board: &View) -> Option<f64> {
        Some(ban_in_force(self.last_ban(identity, board)?, board)?.lasts)
    }

    /// The record of when the key was last banned or freed.
    fn last_ban<'a>(&self, identity: u128, board: &'a View) -> Option<&'a Terms> {
        self.ban.as_ref().and_then(|_| board.get(self.ban_id(identity)))
    }

    /// A strike as things stand on the board.
    pub fn next_strike(&self, identity: u128, board: Option<&View>) -> Option<Strike> {
        let last = board.and_then(|board| board.get(self.ban_id(identity)));
        self.strike(identity, last.map(|last| last.at), About::default())
    }
}

impl Standing {
    /// The size and standing of the limit at `index` in the demand's policy, unless it is exempt.
    pub(super) fn of(demand: &Demand, index: usize, board: &View) -> Option<(Size, Self)> {
        let limit = &demand.policy.limits[index];
        let (mut size, mut standing) = (limit.size(), Self::default());
        if let Some(last) = limit.last_ban(demand.identity, board) {
            standing.last_ban = Some(last.at);
            standing.bar = ban_in_force(last, board);
        }
        if let Some((terms, rate, is_named)) = latest_override(demand, index, board) {
            (size, standing.overridden) = (limit.resized(rate?.into()), rate);
            // One part of an additive allowance can be 0 without blocking the rest.
            if rate == Some(0) && !(is_named && demand.policy.additive) {
                standing.bar = Some(Bar { is_ban: false, lasts: lasts(terms, board) });
            }
        }
        Some((size, standing))
    }

    /// Its limit in words.
    pub fn describe(self, limit: &Limit) -> String {
        match self.overridden {
            Some(rate) => format!("{limit}, overridden to {rate}"),
            None => limit.to_string(),
        }
    }

    /// Makes a barred limit's item refuse, also on a lease and without Redis.
    pub(super) fn apply(self, Item { check, handling, .. }: &mut Item) {
        if self.bar.is_some() && check.op.decides() {
            (check.op, check.need, check.amount, check.bound) = (Op::Admitted, MOST, 0.0, None);
            *handling = Handling::default();
        }
    }
}

fn ban_in_force(last: &Terms, board: &View) -> Option<Bar> {
    let holds = last.effect.is_ban() && last.holds_at(board.now);
    holds.then(|| Bar { is_ban: true, lasts: lasts(last, board) })
}

fn lasts(terms: &Terms, board: &View) -> f64 {
    terms.until.map_or(f64::INFINITY, |until| until.micros() - board.now.micros())
}

/// Its terms, its size, and whether it names the limit. One that names none blocks or exempts all of
/// a descriptor's limits, or else sizes the first.
fn latest_override<'a>(
    demand: &Demand,
    index: usize,
    board: &'a View,
) -> Option<(&'a Terms, Option<u32>, bool)> {
    let in_force = |id, is_named| match board.get(id).filter(|terms| terms.holds_at(board.now))? {
        terms @ Terms { effect: Effect::Override { size }, .. } => Some((terms, *size, is_named)),
        _ => None,
    };
    let whole = in_force(demand.identity, false)
        .filter(|(_, size, _)| index == 0 || size.is_none_or(|size| size == 0));
    let named = in_force(demand.identity ^ demand.policy.limits[index].label_id, true);
    let named = named.filter(|(_, size, _)| size.is_some() || !demand.policy.additive);
    whole.into_iter().chain(named).max_by_key(|(terms, ..)| terms.at)
}

impl Decision<'_> {
    /// The refusals that count toward a ban. `about` describes the descriptor at an index.
    pub fn strikes(&self, about: impl Fn(usize) -> About) -> Vec<Strike> {
        let mut strikes = Vec::new();
        for (index, status) in self.statuses.iter().enumerate() {
            let Demand { identity, hits, policy, .. } = status.demand;
            // Nobody is to blame for a spent quota that stopped nothing, or for Redis being away.
            let counts = |reading: &&Reading| {
                let is_spent = reading.remaining < hits.saturating_mul(reading.limit.cost).max(1);
                reading.refused
                    && reading.limit.ban.is_some()
                    && reading.standing.bar.is_none()
                    && (self.refused || policy.shadow)
                    && (self.source != Source::Fallback || is_spent)
            };
            for Reading { limit, standing, .. } in
                status.readings.iter().filter(counts).take(MOST_STRIKES - strikes.len())
            {
                let about = About { name: Some(limit.label()), ..about(index) };
                strikes.extend(limit.strike(*identity, standing.last_ban, about));
            }
        }
        strikes
    }
}
