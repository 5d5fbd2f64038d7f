//! The timers of a region: carrying its peers' hits and records here, and logging how they are doing.

use std::{sync::Arc, time::Duration};

use tokio::time::{MissedTickBehavior, interval};

use super::{Redis, Shared, upkeep::after};
use crate::store::{
    board::{Board, Bookmark},
    clock::local_now,
    redis::ShardStatus,
    replica::regions::{PERIOD, PeerStatus, RegionStatus},
};

/// Trouble is logged once two looks, so far apart, have found it.
const LOOK_PERIOD: Duration = Duration::from_secs(1);

impl Shared {
    pub(super) fn start_regions(self: &Arc<Self>) {
        if self.region_status().is_none() {
            return;
        }
        let weak = Arc::downgrade(self);
        tokio::spawn(async move {
            let mut rounds = interval(PERIOD);
            rounds.set_missed_tick_behavior(MissedTickBehavior::Delay);
            loop {
                rounds.tick().await;
                let Some(shared) = weak.upgrade() else { return };
                shared.step(|turn| shared.replica.tend_lanes(turn));
            }
        });
        for peer in 0..self.peers.len() {
            let weak = Arc::downgrade(self);
            tokio::spawn(async move {
                let mut bookmark = Bookmark::default();
                while let Some(shared) = after(Board::PERIOD, &weak).await {
                    shared.read_board_of(peer, &mut bookmark).await;
                }
            });
        }
        let weak = Arc::downgrade(self);
        tokio::spawn(async move {
            let mut watch = Watch::default();
            while let Some(status) =
                after(LOOK_PERIOD, &weak).await.and_then(|shared| shared.region_status())
            {
                watch.look(status);
            }
        });
    }

    pub fn region_status(&self) -> Option<RegionStatus> {
        let mut status = self.replica.region_status(local_now())?;
        for (peer, redis) in
            status.peers.iter_mut().zip(&self.peers).filter(|(peer, _)| !peer.in_reach)
        {
            let trouble = peer.trouble.take().or_else(|| failure_of(redis));
            let own = || {
                failure_of(&self.main).map(|cause| format!("this region's Redis is away: {cause}"))
            };
            peer.trouble = Some(trouble.or_else(own).unwrap_or_else(|| "its hits are late".into()));
        }
        Some(status)
    }
}

fn failure_of(redis: &Redis) -> Option<String> {
    let failure = |shard: ShardStatus| Some(format!("{}: {}", shard.address, shard.cause?));
    redis.shards().into_iter().find_map(failure)
}

/// A trouble as it was at the last look, and as it was last logged.
#[derive(Clone, Default)]
struct Told {
    seen: Option<String>,
    logged: Option<String>,
}

impl Told {
    /// Whether it has changed for good.
    fn is_news(&mut self, trouble: &Option<String>) -> bool {
        let is_news = self.seen == *trouble && self.logged != *trouble;
        self.seen.clone_from(trouble);
        if is_news {
            self.logged.clone_from(trouble);
        }
        is_news
    }
}

#[derive(Default)]
struct Watch {
    own: Told,
    peers: Vec<Told>,
}

impl Watch {
    fn look(&mut self, status: RegionStatus) {
        if self.own.is_news(&status.trouble)
            && let Some(cause) = status.trouble
        {
            tracing::error!(cause, "global limits are counted wrongly");
        }
        self.peers.resize(status.peers.len(), Told::default());
        for (told, PeerStatus { name: peer, trouble, .. }) in
            self.peers.iter_mut().zip(status.peers)
        {
            match (told.is_news(&trouble), trouble) {
                (false, _) => {}
                (true, None) => tracing::warn!(peer, "a peer is well again"),
                (true, Some(cause)) if status.split => {
                    tracing::warn!(
                        peer,
                        cause,
                        "trouble with a peer; admitting this region's share of global limits"
                    );
                }
                (true, Some(cause)) => tracing::warn!(peer, cause, "trouble with a peer"),
            }
        }
    }
}
