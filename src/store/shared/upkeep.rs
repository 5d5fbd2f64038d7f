//! The timers: the heartbeat, the board, judging the shards, returning leases and paying debts.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use tokio::{
    task::yield_now,
    time::{sleep, timeout},
};

use super::Shared;
use crate::store::{
    board::Board,
    replica::{Fleet, Replica, Search},
    table::Cursor,
};

const HEARTBEAT: &str = include_str!("heartbeat.lua");
/// A board that takes longer to read is finished while calls are served.
const FIRST_BOARD_WITHIN: Duration = Duration::from_secs(5);
const LEAVE_WITHIN: Duration = Duration::from_secs(5);

impl Shared {
    pub(super) async fn start_upkeep(self: &Arc<Self>) {
        _ = tokio::join!(self.beat(), timeout(FIRST_BOARD_WITHIN, self.sync_board()));
        let weak = Arc::downgrade(self);
        tokio::spawn(async move {
            while let Some(shared) = after(Board::PERIOD, &weak).await {
                shared.sync_board().await;
            }
        });
        let weak = Arc::downgrade(self);
        tokio::spawn(async move {
            while let Some(shared) = after(Fleet::BEAT, &weak).await {
                shared.beat().await;
            }
        });
        let weak = Arc::downgrade(self);
        tokio::spawn(async move {
            while let Some(shared) = after(Replica::ROUND, &weak).await {
                for redis in shared.backends() {
                    redis.review();
                }
                shared.step(|turn| shared.replica.return_leases(false, turn));
                shared.step(|turn| shared.replica.tend_rolls(turn));
            }
        });
        let weak = Arc::downgrade(self);
        tokio::spawn(async move {
            while let Some(shared) = after(Replica::ROUND, &weak).await {
                shared.pay_debts(false).await;
            }
        });
    }

    /// Hands Redis what this replica holds, and takes it off the list of replicas.
    pub async fn leave(&self) {
        self.leaving.cancel();
        let leave = async {
            // Side by side, as the heartbeat's shard may be the one that is silent.
            tokio::join!(self.announce(Duration::ZERO), self.hand_over(), self.sync_board());
            // Calls whose callers had gone have had that round trip to end in.
            self.hand_over().await;
        };
        _ = timeout(LEAVE_WITHIN, leave).await;
        if let keys @ 1.. = self.unsettled_keys() {
            tracing::warn!(keys, "stopping with hits that Redis has not been told of");
        }
    }

    async fn hand_over(&self) {
        while self.reaches_redis() && !self.replica.is_settled() {
            self.step(|turn| self.replica.return_leases(true, turn));
            self.step(|turn| self.replica.tend_rolls(turn));
            self.pay_debts(true).await;
            sleep(Replica::PAUSE).await;
        }
    }

    fn reaches_redis(&self) -> bool {
        self.backends().any(|redis| redis.has_a_shard_up())
    }

    /// Returns how many replicas there are.
    async fn announce(&self, alive_for: Duration) -> Option<u32> {
        let millis = alive_for.as_millis().to_string();
        let reply = self.eval(HEARTBEAT, "replicas", &[&self.id, &millis]).await?;
        reply.first()?.parse().ok()
    }

    async fn beat(&self) {
        if !self.leaving.is_cancelled()
            && let Some(count) = self.announce(Fleet::ALIVE_FOR).await
        {
            self.replica.fleet.counted(count);
        }
    }

    async fn pay_debts(&self, leaving: bool) {
        let mut cursor = Cursor::default();
        while self.reaches_redis() {
            match self.step(|turn| self.replica.pay_debts(&mut cursor, leaving, turn)) {
                Search::Unfinished => yield_now().await,
                Search::Blocked => sleep(Replica::PAUSE).await,
                Search::Done => return,
            }
        }
    }
}

pub(super) async fn after(period: Duration, shared: &Weak<Shared>) -> Option<Arc<Shared>> {
    sleep(period).await;
    shared.upgrade()
}
