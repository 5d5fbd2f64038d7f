//! The secrets that tickets are sealed with. Such a record's id is the secret itself.
//!
//! A replica that finds none makes one, so there can be several. All seal with the oldest that they know.

use std::time::Duration;

use super::{About, Board, Effect, Record, State, Terms};
use crate::store::units::{LocalTime, RedisTime};

/// Any but the oldest is kept for so long: a day to hear of the oldest, and a ticket's longest life.
const SPARE_LIFE: Duration = Duration::from_hours(48);

impl Board {
    /// Oldest first.
    pub fn secrets(&self) -> Vec<u128> {
        self.state.read().secrets.iter().map(|&(_, secret)| secret).collect()
    }

    /// Adds `secret`, unless there is one.
    pub fn offer_secret(&self, secret: u128, now: LocalTime) {
        self.change(now, |state, at| {
            if state.secrets.is_empty() {
                let terms =
                    Terms { effect: Effect::Secret, at, until: None, keep: None, global: false };
                state.post(Record { id: secret, terms, about: About::default() });
            }
        });
    }
}

impl State {
    pub(super) fn forget_spare_secret(&mut self, time: RedisTime) {
        if let Some(&(_, secret)) =
            self.secrets.iter().nth(1).filter(|(at, _)| *at + SPARE_LIFE < time)
        {
            self.remove(secret);
        }
    }
}
