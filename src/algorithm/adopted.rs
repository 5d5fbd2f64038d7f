//! A fixed window as envoyproxy/ratelimit stores it: a decimal count, under a key for each window.
//!
//! Only the stored form differs. In the replica it is a fixed window like any other.

use super::{MOST, State};

#[derive(Debug, PartialEq)]
pub struct Adopted {
    /// The key in Redis.
    pub name: Box<[u8]>,
    /// When its window ends.
    pub end: f64,
    /// The key that weir would count in otherwise.
    pub own_key: u128,
}

impl Adopted {
    /// Reads a value at Redis's time `now`. A claim that arrives just after the end of its window
    /// still counts there. Anything but a count gives a state that fits no shape.
    pub fn decode(&self, raw: &[u8], now: f64) -> State {
        let digits = str::from_utf8(raw).ok().filter(|_| raw.iter().all(u8::is_ascii_digit));
        match digits.and_then(|digits| digits.parse::<f64>().ok()) {
            Some(used) => State::from_buf([used.min(MOST), 0.0, self.end.max(now + 1.0)]),
            None => State::new(),
        }
    }
}

pub fn encode(state: &[f64]) -> Vec<u8> {
    state.first().map(|used| format!("{used:.0}").into()).unwrap_or_default()
}
