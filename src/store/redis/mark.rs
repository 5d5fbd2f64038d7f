//! Finds out whether Redis has lost data, as it has when it restarts empty or from a snapshot.
//!
//! Each second a replica writes a higher number to a key of its own on each primary. A new
//! connection that finds a lower number than Redis had confirmed has the proof. The numbers are kept
//! by the key's name, not by address, so they hold for a primary's successor too.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::reply::{Frame, integer};

/// In seconds. After an outage that is longer still, Redis is taken to have lost data.
pub const LIFE: &str = "86400";

/// Behind a proxy a mark's server may be dead, so up to so many names are tried in turn.
pub const ATTEMPTS: usize = 16;

pub struct Mark {
    pub key: String,
    pub number: u64,
}

/// Writes the marks of one connection, and with each asks whether Redis has evicted keys.
#[derive(Default)]
pub struct Marker(Evictions);

#[derive(Clone, Copy, Default)]
enum Evictions {
    #[default]
    Unasked,
    /// Since the server started.
    Counted(u64),
    /// Asking again would only fill the server's log of denials.
    Untold,
}

impl Marker {
    pub fn command(&self, Mark { key, number }: &Mark) -> Vec<String> {
        let words = ["EVAL", include_str!("mark.lua"), "1", key, &number.to_string(), LIFE];
        let asks = (!matches!(self.0, Evictions::Untold)).then_some("evictions");
        words.into_iter().chain(asks).map(String::from).collect()
    }

    /// How many keys Redis has evicted since the mark before the one that got this `reply`.
    pub fn newly_evicted(&mut self, reply: &Frame) -> u64 {
        let Some(count) = integer(reply) else {
            self.0 = Evictions::Untold;
            return 0;
        };
        match std::mem::replace(&mut self.0, Evictions::Counted(count as u64)) {
            Evictions::Counted(before) => (count as u64).saturating_sub(before),
            Evictions::Unasked | Evictions::Untold => 0,
        }
    }
}

pub struct Marks {
    /// Sets this process's keys apart.
    id: u64,
    next: AtomicU64,
    confirmed: Mutex<HashMap<String, u64>>,
}

impl Marks {
    pub fn new() -> Self {
        Self { id: fastrand::u64(..), next: AtomicU64::new(1), confirmed: Mutex::default() }
    }

    /// Names for the key, of which a primary uses the first that it serves. They differ early, since
    /// twemproxy's hash hardly feels the last letters.
    pub fn names(&self) -> impl Iterator<Item = String> {
        (0..2048).map(|number| format!("mark:{number}:{:016x}", self.id))
    }

    pub fn next(&self, key: String) -> Mark {
        Mark { key, number: self.next.fetch_add(1, Relaxed) }
    }

    pub fn confirm(&self, Mark { key, number }: Mark) {
        self.confirmed.lock().insert(key, number);
    }

    pub fn shows_a_loss(&self, found: &Mark) -> bool {
        self.confirmed.lock().get(&found.key).is_some_and(|&confirmed| found.number < confirmed)
    }
}
