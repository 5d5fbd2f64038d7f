//! Gives the replica its turns for tickets.

use std::time::Duration;

use tokio::{sync::oneshot, time::timeout};

use super::Shared;
use crate::{
    algorithm::{Action, Spot},
    store::{
        request::{Item, Outcome, Source},
        ticket::{Ending, Hold, Holders, Tally, Ticketing},
        units::Replicas,
    },
};

impl Shared {
    pub fn tally(&self) -> &Tally {
        &self.replica.tally
    }

    /// The longest that a call may wait for Redis.
    pub fn timeout(&self) -> Duration {
        self.main.timeout()
    }

    pub async fn take_slot(&self, slot: (&Item, Ticketing, u64), budget: Duration) -> Outcome {
        self.outcome_of(1, |caller, turn| self.replica.take_slot(slot, budget, caller, turn)).await
    }

    pub fn add_reservation(&self, spot: Spot) {
        self.step(|turn| self.replica.add_reservation(spot, turn));
    }

    /// The hold ends whether or not anyone waits for Redis to hear of that.
    pub fn end(&self, hold: &Hold, ending: Ending) -> oneshot::Receiver<Outcome> {
        let (caller, heard) = oneshot::channel();
        self.step(|turn| self.replica.end(hold, ending, Some(caller), turn));
        heard
    }

    /// The tickets of a key after `action`. The error is this replica's estimate.
    pub async fn holders(
        &self,
        key: u128,
        ticketing: Ticketing,
        action: Action,
    ) -> Result<Holders, Holders> {
        let (caller, answer) = oneshot::channel();
        self.step(|turn| self.replica.look_at_roll(key, ticketing, action, caller, turn));
        match timeout(self.timeout(), answer).await {
            Ok(Ok(Outcome { source: Source::Redis, .. })) => {
                Ok(self.replica.holders(key, Replicas::ONE))
            }
            _ => Err(self.replica.holders(key, self.replica.fleet.size())),
        }
    }
}
