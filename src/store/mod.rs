//! Where counts are kept: in this process, or in Redis with this process as the fallback.
//!
//! With Redis, `replica` decides, `redis` carries its work, and `shared` joins the two. Neither of
//! the first two imports the other: they meet in `work` and `shard`.

mod adopt;
mod all_or_nothing;
pub mod board;
mod clock;
pub mod key;
mod ledger;
mod memory;
pub mod redis;
mod replica;
mod request;
mod rerun;
mod shard;
mod shared;
#[cfg(test)]
mod simulation;
mod table;
pub mod ticket;
mod ticketing;
mod units;
mod work;

use std::{sync::Arc, time::Duration};

use board::Board;
pub use clock::{local_now, now};
pub use memory::Memory;
pub use replica::regions::{RegionStatus, SetUp};
pub use request::{Handling, Item, OnFailure, Outcome, Role, Source};
pub use shared::{Shared, SharedSettings};
pub use ticketing::Granted;
pub use units::{LocalTime, RedisTime};

#[derive(Clone)]
pub enum Store {
    Memory(Arc<Memory>),
    Shared(Arc<Shared>),
}

impl Store {
    /// Checks and charges a request's items. Never fails, and waits for Redis at most `budget` or
    /// the store's own timeout, whichever is less.
    pub async fn decide(&self, items: &[Item], now: f64, budget: Duration) -> Outcome {
        match self {
            _ if items.is_empty() => Outcome::of_nothing(Source::None),
            Self::Memory(memory) => memory.decide(items, now),
            Self::Shared(shared) => shared.decide(items, budget).await,
        }
    }

    /// Forgets the usage of the items' keys. False if Redis may not have.
    pub async fn reset(&self, items: &[Item], now: f64) -> bool {
        match self {
            Self::Memory(memory) => {
                memory.reset(items, now);
                true
            }
            Self::Shared(shared) => shared.reset(items).await,
        }
    }

    pub fn board(&self) -> &Board {
        match self {
            Self::Memory(memory) => &memory.board,
            Self::Shared(shared) => &shared.board,
        }
    }

    /// Brings the board up to date, here and in Redis. False if Redis did not answer.
    pub async fn sync_board(&self) -> bool {
        match self {
            Self::Memory(_) => true,
            Self::Shared(shared) => shared.sync_board().await,
        }
    }

    pub fn shared(&self) -> Option<&Arc<Shared>> {
        match self {
            Self::Memory(_) => None,
            Self::Shared(shared) => Some(shared),
        }
    }

    /// `None` without `--region`.
    pub fn region_status(&self) -> Option<RegionStatus> {
        self.shared()?.region_status()
    }

    /// How many keys are held in this process.
    pub fn keys(&self) -> usize {
        match self {
            Self::Memory(memory) => memory.keys(),
            Self::Shared(shared) => shared.keys(),
        }
    }

    /// Drops some of those that have nothing left to remember.
    pub fn sweep(&self) {
        self.board().sweep(local_now());
        match self {
            Self::Memory(memory) => memory.sweep(now()),
            Self::Shared(shared) => shared.sweep(),
        }
    }
}
