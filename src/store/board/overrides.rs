//! Setting and removing overrides.

use std::time::Duration;

use super::{AFTERLIFE, About, Board, Effect, Record, Terms};
use crate::store::units::LocalTime;

pub const MOST_OVERRIDES: usize = 100_000;
/// With those that have ended or been removed within the last day.
const MOST_RECORDS: usize = 2 * MOST_OVERRIDES;

pub struct Override {
    pub id: u128,
    /// `None` exempts.
    pub size: Option<u32>,
    pub life: Option<Duration>,
    pub global: bool,
    pub about: About,
}

/// There is no room for more overrides.
#[derive(Debug)]
pub struct Full;

impl Effect {
    pub fn is_override(self) -> bool {
        matches!(self, Self::Override { .. })
    }
}

impl Board {
    /// Sets all of them, or none.
    pub fn set_overrides(
        &self,
        overrides: Vec<Override>,
        now: LocalTime,
    ) -> Result<Vec<Record>, Full> {
        self.change(now, |state, time| {
            let is_new = |own: &&Override| {
                !state
                    .terms(own.id)
                    .is_some_and(|old| old.effect.is_override() && old.holds_at(time))
            };
            let (new, records) =
                (overrides.iter().filter(is_new).count(), state.records.len() - state.bans);
            // Counting those in force takes a while, and is needed only near the bound.
            let too_many =
                || state.in_force(Effect::is_override, now).count() + new > MOST_OVERRIDES;
            if new > 0
                && records + new > MOST_OVERRIDES
                && (records + new > MOST_RECORDS || too_many())
            {
                return Err(Full);
            }
            let post = |Override { id, size, life, global, about }| {
                let until = life.map(|life| time + life);
                let keep = until.map(|until| until + AFTERLIFE);
                state.post(Record {
                    id,
                    terms: Terms {
                        effect: Effect::Override { size },
                        at: time,
                        until,
                        keep,
                        global,
                    },
                    about,
                })
            };
            Ok(overrides.into_iter().map(post).collect())
        })
    }

    pub fn remove_override(&self, id: u128, now: LocalTime) {
        self.change(now, |state, at| {
            let (until, keep) = (Some(at), Some(at + AFTERLIFE));
            let terms = Terms { effect: Effect::Removed, at, until, keep, global: false };
            state.post(Record { id, terms, about: About::default() });
        });
    }
}
