//! What a store is asked, and what it answers.

use std::time::Duration;

use super::ticket::Ticketing;
use crate::algorithm::{Check, Verdicts};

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
    /// Without Redis, a request of only such items counts each hit once, and not for every replica.
    pub unshared: bool,
    /// Set if an admitted call gets a ticket.
    pub ticketing: Option<Ticketing>,
}

impl Handling {
    /// What to do without Redis, when that has been in trouble for so long.
    pub fn policy(&self, trouble: Duration) -> OnFailure {
        match self.deny_after {
            Some(after) if trouble > after => OnFailure::Deny,
            _ => self.on_failure,
        }
    }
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

#[derive(Clone)]
pub struct Outcome {
    /// One for each item.
    pub verdicts: Verdicts,
    pub refused: bool,
    pub source: Source,
}

impl Outcome {
    /// It tells only who answered.
    pub fn of_nothing(source: Source) -> Self {
        Self { verdicts: Verdicts::new(), refused: false, source }
    }
}
