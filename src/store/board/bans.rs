//! From a limit's refusals to a ban.
//!
//! Each refusal is a *strike*, counted in the store like a hit on a sliding log. So replicas add up
//! their strikes through Redis, and the one whose strike is the last makes the record.

use std::time::Duration;

use super::{About, Board, Effect, Record, Terms};
use crate::{
    algorithm::{Check, Home, Meter, Shape},
    store::{
        key::{self, Digest},
        request::{Handling, Item, Outcome, Role, Source},
        units::{LocalTime, RedisTime},
    },
};

/// With those that have ended and are still remembered.
pub const MOST_BANS: usize = 50_000;

/// A limit's `ban`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ban {
    pub after: u32,
    pub first: Duration,
    pub growth: f64,
    pub longest: Duration,
}

/// One refusal of one key.
pub struct Strike {
    /// That of the key's ban.
    pub id: u128,
    /// When the key was last banned or freed. Strikes from before that do not count.
    pub since: Option<RedisTime>,
    pub ban: Ban,
    pub window: Duration,
    pub global: bool,
    pub about: About,
}

pub enum Struck {
    Banned(Record),
    /// The key would have been banned, but the board has no room.
    Spared,
}

impl Effect {
    pub fn is_ban(self) -> bool {
        matches!(self, Self::Ban { .. })
    }
}

impl Strike {
    /// What counts it. Without Redis each replica counts only its own: nobody is banned on a guess.
    pub fn item(&self) -> Item {
        let since = self.since.unwrap_or_default().micros().to_le_bytes();
        let key = key::combine(self.id, Digest::default().push(b"strikes").push(&since).finish());
        let (window, rate) = (self.window.as_micros() as f64, self.ban.after.into());
        let (key, home) =
            if self.global { (key::global(key), Home::Global) } else { (key, Home::Main) };
        let shape = Shape { meter: Meter::Log, window, rate, home, adopted: None };
        let check = Check { amount: 1.0, capacity: rate, ..Check::of_reading(key, shape) };
        Item {
            check,
            group: 0,
            role: Role::Advisory,
            handling: Handling { unshared: true, ..Handling::default() },
        }
    }

    /// Whether an earlier strike, perhaps of another replica, was enough for a ban already.
    pub fn is_late(&self, outcome: &Outcome) -> bool {
        outcome.source == Source::Redis
            && outcome.verdicts.iter().any(|verdict| verdict.used > self.ban.after.into())
    }
}

impl Board {
    /// Bans the key if `outcome`, that of the strike's item, shows enough of them.
    pub fn conclude(&self, strike: Strike, outcome: &Outcome, now: LocalTime) -> Option<Struck> {
        let Strike { id, since, ban, window, global, about } = strike;
        if outcome.verdicts.first()?.used < ban.after.into() {
            return None;
        }
        self.change(now, |state, at| {
            let last = state.terms(id);
            if last.map(|last| last.at) != since {
                return None;
            }
            if last.is_none() && state.bans >= MOST_BANS {
                state.sweep(now);
                if state.bans >= MOST_BANS {
                    return Some(Struck::Spared);
                }
            }
            let number = match last {
                Some(Terms { effect: Effect::Ban { number }, until: Some(until), .. })
                    if at < until + ban.longest =>
                {
                    number.saturating_add(1)
                }
                _ => 1,
            };
            let seconds = ban.first.as_secs_f64() * ban.growth.powf(f64::from(number - 1));
            let until = at + Duration::from_secs_f64(seconds.min(ban.longest.as_secs_f64()));
            // It must outlast the strikes that led to it, or they would count again.
            let remembered = if ban.growth > 1.0 { until + ban.longest } else { until };
            let keep = Some(remembered.max(at + window)).max(last.and_then(|last| last.keep));
            let terms =
                Terms { effect: Effect::Ban { number }, at, until: Some(until), keep, global };
            Some(Struck::Banned(state.post(Record { id, terms, about })))
        })
    }

    /// Ends the ban that `next` would lead to or follow, and forgets the key's earlier ones. Returns the
    /// ban, if it was in force.
    pub fn lift(&self, next: &Strike, now: LocalTime) -> Option<Record> {
        let &Strike { id, ban, window, global, .. } = next;
        self.change(now, |state, at| {
            let last = state.records.get(&id).and_then(|held| Record::parse(&held.line));
            let last = last.filter(|last| last.terms.effect.is_ban());
            // Another region may have a ban that this one has yet to hear of.
            let unheard = global.then(|| at + ban.longest.saturating_mul(2).max(window));
            let keep = Some(last.as_ref().and_then(|last| last.terms.keep).max(unheard)?);
            let terms = Terms { effect: Effect::Lifted, at, until: Some(at), keep, global };
            state.post(Record { id, terms, about: About::default() });
            last.filter(|last| last.terms.holds_at(at))
        })
    }
}
