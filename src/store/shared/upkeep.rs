//! Background work: the heartbeat, paying debts and returning leases.

use std::{
    collections::VecDeque,
    sync::{Arc, Weak, atomic::Ordering::Relaxed},
    time::Duration,
};

use futures_util::future::join_all;
use tokio::{
    task::yield_now,
    time::{sleep, timeout},
};

use super::{Repayment, Shared};
use crate::store::{now, table::Cursor};

const HEARTBEAT: &str = include_str!("heartbeat.lua");
const BEAT: Duration = Duration::from_millis(500);
/// A replica counts as alive for this long after its last beat.
const ALIVE_MS: &str = "5000";
/// The count falls only after this many lower readings, since after an outage the replicas come
/// back one by one.
const READINGS: usize = 6;

const ROUND: Duration = Duration::from_millis(200);
/// Debts go out this many at a time with a pause between, so as not to swamp a Redis just back.
const DEBTS_AT_ONCE: usize = 128;
const PAUSE: Duration = Duration::from_millis(5);
const LEAVE_WITHIN: Duration = Duration::from_secs(2);

impl Shared {
    pub(super) async fn start_upkeep(self: &Arc<Self>) {
        let mut readings = VecDeque::new();
        self.beat(&mut readings).await;
        let weak = Arc::downgrade(self);
        tokio::spawn(async move {
            while let Some(shared) = after(BEAT, &weak).await {
                shared.beat(&mut readings).await;
            }
        });
        let weak = Arc::downgrade(self);
        tokio::spawn(async move {
            while let Some(shared) = after(ROUND, &weak).await {
                shared.repay_all(shared.leases.expire(now())).await;
            }
        });
        let weak = Arc::downgrade(self);
        tokio::spawn(async move {
            while let Some(shared) = after(ROUND, &weak).await {
                shared.pay_debts(false).await;
            }
        });
    }

    /// Hands Redis what this replica holds, and takes it off the list of replicas.
    pub async fn leave(&self) {
        self.tasks.close();
        let leave = async {
            self.tasks.wait().await;
            self.repay_all(self.leases.expire(f64::INFINITY)).await;
            self.announce("0").await;
            self.pay_debts(true).await;
        };
        _ = timeout(LEAVE_WITHIN, leave).await;
    }

    async fn announce(&self, alive_ms: &str) -> Option<u32> {
        let reply = self.main.eval(HEARTBEAT, "replicas", &[&self.id, alive_ms]).await?;
        reply.first()?.parse().ok()
    }

    async fn beat(&self, readings: &mut VecDeque<u32>) {
        if !self.tasks.is_closed()
            && let Some(count) = self.announce(ALIVE_MS).await
        {
            readings.push_front(count);
            readings.truncate(READINGS);
            self.live_replicas.store(readings.iter().copied().fold(1, u32::max), Relaxed);
        }
    }

    async fn repay_all(&self, repayments: Vec<Repayment>) {
        join_all(repayments.into_iter().filter_map(|repayment| self.repay(repayment))).await;
    }

    /// Pays the debts of reachable keys. A key that Redis has just shown is left for its next
    /// call to pay, unless `all`.
    async fn pay_debts(&self, all: bool) {
        let mut cursor = Cursor::default();
        while self.shards().iter().any(|shard| shard.up) {
            let (now, mut repayments) = (now(), Vec::new());
            let done = self.known.table.visit_debts(&mut cursor, |key, entry| {
                let reachable = |debt: &super::Debt| self.backend(&debt.shape).is_up(key);
                if (all || !entry.is_fresh(now)) && entry.debt.as_deref().is_some_and(reachable) {
                    repayments.extend(entry.take_debt(key, now));
                }
                repayments.len() < DEBTS_AT_ONCE
            });
            let full = repayments.len() == DEBTS_AT_ONCE;
            self.repay_all(repayments).await;
            if done {
                return;
            }
            if full { sleep(PAUSE).await } else { yield_now().await }
        }
    }
}

async fn after(period: Duration, shared: &Weak<Shared>) -> Option<Arc<Shared>> {
    sleep(period).await;
    shared.upgrade()
}
