//! Where counts are kept: in this process, or in Redis with this process as the fallback.

pub mod key;
mod ledger;
mod memory;
mod parts;
pub mod redis;
mod shared;
mod table;

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

pub use memory::Memory;
pub use shared::{Shared, SharedSettings};

use crate::algorithm::{Check, Verdicts};

/// The wall clock, in microseconds since the epoch.
pub fn now() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0.0, |time| time.as_micros() as u64 as f64)
}

/// What a descriptor's refusal means for its request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It refuses the request.
    Enforce,
    /// It refuses the request only together with every other quota.
    Quota,
    /// Nothing.
    Advisory,
}

/// What to do with a check that Redis cannot answer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OnFailure {
    #[default]
    Local,
    Allow,
    Deny,
}

/// How a limit wants to be stored.
#[derive(Clone, Copy, Debug, Default)]
pub struct Handling {
    pub on_failure: OnFailure,
    /// An outage longer than this refuses every call.
    pub deny_after: Option<Duration>,
    pub leased: bool,
}

/// One check of a request.
#[derive(Clone, Debug)]
pub struct Item {
    pub check: Check,
    /// The descriptor that it belongs to. A descriptor's items stand together.
    pub group: usize,
    pub role: Role,
    pub handling: Handling,
}

impl AsRef<Check> for Item {
    fn as_ref(&self) -> &Check {
        &self.check
    }
}

/// Who answered. A request with several sources is put down to the last in this list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    /// No limit applied.
    None,
    Memory,
    Remembered,
    Lease,
    Redis,
    Fallback,
}

impl Source {
    pub const NAMES: [&str; 6] = ["none", "memory", "remembered", "lease", "redis", "fallback"];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

pub struct Outcome {
    /// One for each item.
    pub verdicts: Verdicts,
    pub refused: bool,
    pub source: Source,
}

pub enum Store {
    Memory(Memory),
    Shared(Arc<Shared>),
}

impl Store {
    /// Checks and charges a request's items. Never fails, and waits for Redis at most `budget` or
    /// the store's own timeout, whichever is less.
    pub async fn decide(&self, items: &[Item], now: f64, budget: Duration) -> Outcome {
        match self {
            _ if items.is_empty() => {
                Outcome { verdicts: Verdicts::new(), refused: false, source: Source::None }
            }
            Self::Memory(memory) => memory.decide(items, now),
            Self::Shared(shared) => shared.decide(items, now, budget).await,
        }
    }

    pub fn shared(&self) -> Option<&Arc<Shared>> {
        match self {
            Self::Memory(_) => None,
            Self::Shared(shared) => Some(shared),
        }
    }

    /// The keys held in this process.
    pub fn table(&self) -> &table::Table {
        match self {
            Self::Memory(memory) => &memory.table,
            Self::Shared(shared) => shared.table(),
        }
    }
}
