//! How much memory and time clients can take. docs/operating.md gives these bounds to the operator.
//!
//! Envoy lets a request through on any error, so whatever can be answered is: a call that lacks room
//! waits its turn, and ordinary calls never wait behind large ones.

mod clients;
mod deadline;
mod turns;

use std::{sync::Arc, time::Duration};

pub use clients::{Charge, Clients, Unsent};
pub use deadline::{Deadline, MustRead};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tonic::Status;
pub use turns::{Turn, Turns};

use super::wire::Counts;

/// For a handshake, a frame, a request's head or an ordinary body to arrive, and for a blocked write.
pub const PATIENCE: Duration = Duration::from_secs(10);
/// For a larger message to get its turn, and again for it to arrive.
pub const LONG_PATIENCE: Duration = Duration::from_secs(30);
/// What a client has left of either once the server is stopping.
pub const LAST_CHANCE: Duration = Duration::from_secs(1);
/// The largest message that is read without waiting for a turn. With its prefix, it is what HTTP/2
/// lets a client send unasked.
pub const ORDINARY_BYTES: usize = 65_535 - 5;
pub const LARGE_BYTES: usize = 1 << 20;
const ORDINARY_DESCRIPTORS: usize = 16;

pub fn no_turn() -> Status {
    Status::unavailable("too many large messages at once")
}

pub struct Bounds {
    pub clients: Arc<Clients>,
    /// For messages up to `LARGE_BYTES`, and beyond. Each is in memory twice, as tonic copies it.
    large: Turns,
    huge: Turns,
    /// For calls being decided: with up to `ORDINARY_DESCRIPTORS`, and with more.
    few: Turns,
    many: Turns,
    /// Cancelled when the listeners close.
    pub stop: CancellationToken,
}

impl Bounds {
    pub fn new(clients: Arc<Clients>) -> Self {
        Self {
            clients,
            large: Turns::new(16 << 20),
            huge: Turns::new(64 << 20),
            few: Turns::new(16 << 20),
            many: Turns::new(16 << 20),
            stop: CancellationToken::new(),
        }
    }

    /// Where a message of more than `ORDINARY_BYTES` waits.
    pub fn for_message(&self, bytes: usize) -> &Turns {
        if bytes <= LARGE_BYTES { &self.large } else { &self.huge }
    }

    /// Waits for room to inflate or parse a message that has arrived.
    pub async fn turn_to_unpack(&self, bytes: usize) -> Result<Turn, Status> {
        timeout(LONG_PATIENCE, self.for_message(bytes).take(bytes)).await.map_err(|_| no_turn())
    }

    /// Where a call waits to be decided, and what that takes with a few limits for each descriptor.
    pub fn for_deciding(&self, Counts { descriptors, entries }: Counts) -> (&Turns, usize) {
        let turns = if descriptors <= ORDINARY_DESCRIPTORS { &self.few } else { &self.many };
        (turns, descriptors * 4096 + entries * 128)
    }

    pub fn calls_waiting(&self) -> usize {
        [&self.large, &self.huge, &self.few, &self.many].map(Turns::waiting).iter().sum()
    }

    /// Ends after `time`, or soon after the server has begun to stop.
    pub async fn deadline(&self, time: Duration) {
        if self.stop.run_until_cancelled(sleep(time)).await.is_none() {
            sleep(LAST_CHANCE).await;
        }
    }
}
