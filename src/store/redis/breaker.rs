//! Whether there is a connection to a shard, and the log of its health.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::watch;

use super::{fault::Fault, kind::Kind, target::Address};
use crate::store::{
    clock::local_now,
    shard::{Evidence, Health, Review, Shard},
};

enum State {
    /// The first connection is being made, and jobs wait for it. It leads to either other state.
    Starting,
    /// Jobs are sent, however slow Redis is. Any fault leads to `Open`.
    Closed,
    /// Jobs are not run. A new connection that takes a write leads to `Closed`.
    Open { since: Instant, fault: Fault },
}

#[derive(Default, serde::Serialize)]
pub struct ShardStatus {
    pub address: String,
    pub up: bool,
    /// Why the breaker is open.
    pub cause: Option<String>,
    /// Whether Redis replies too late for its callers.
    pub slow: bool,
    /// Whether it is up, and has lately answered a call with an error.
    pub failing: bool,
    /// The least time that a reply can be expected to take.
    pub delay_ms: f64,
    /// What the last connection found there.
    pub kind: Option<String>,
    /// How many keys it has evicted while this replica watched.
    pub evicted: u64,
}

/// Something that goes on and on, and is logged when it begins.
#[derive(Default)]
struct Nuisance(Mutex<Option<Instant>>);

impl Nuisance {
    fn is_news(&self) -> bool {
        const OVER_AFTER: Duration = Duration::from_mins(1);
        self.0.lock().replace(Instant::now()).is_none_or(|last| last.elapsed() > OVER_AFTER)
    }
}

pub struct Breaker {
    pub address: Address,
    /// Of a peer's Redis, nothing is logged or counted here.
    pub is_own: bool,
    pub shard: Arc<Shard>,
    state: watch::Sender<State>,
    kind: Mutex<Option<Kind>>,
    evicted: AtomicU64,
    met_clusterdown: AtomicBool,
    evicting: Nuisance,
    failing_in_part: Nuisance,
}

impl Breaker {
    pub fn new(address: Address, shard: Shard, is_own: bool) -> Self {
        Self {
            address,
            is_own,
            shard: Arc::new(shard),
            state: watch::Sender::new(State::Starting),
            kind: Mutex::default(),
            evicted: AtomicU64::default(),
            met_clusterdown: AtomicBool::default(),
            evicting: Nuisance::default(),
            failing_in_part: Nuisance::default(),
        }
    }

    pub fn is_open(&self) -> bool {
        matches!(*self.state.borrow(), State::Open { .. })
    }

    pub async fn started(&self) {
        _ = self.state.subscribe().wait_for(|state| !matches!(state, State::Starting)).await;
    }

    pub fn status(&self) -> ShardStatus {
        let cause = match &*self.state.borrow() {
            State::Open { fault, .. } => Some(fault.to_string()),
            State::Starting | State::Closed => None,
        };
        let outlook = self.shard.outlook();
        ShardStatus {
            address: self.address.to_string(),
            up: cause.is_none(),
            failing: cause.is_none() && self.shard.is_failing(local_now()),
            cause,
            slow: matches!(outlook.health, Health::Slow { .. }),
            delay_ms: outlook.delay.as_secs_f64() * 1000.0,
            kind: self.kind().map(|kind| kind.to_string()),
            evicted: self.evicted.load(Relaxed),
        }
    }

    /// What the last connection found.
    pub fn kind(&self) -> Option<Kind> {
        *self.kind.lock()
    }

    pub fn close(&self, kind: Kind) {
        let shard = &self.address;
        self.shard.connected(local_now());
        if let State::Open { since, .. } = self.state.send_replace(State::Closed)
            && self.is_own
        {
            tracing::warn!(%shard, outage = ?since.elapsed(), "Redis is back");
        }
        self.found(kind);
    }

    pub fn found(&self, kind: Kind) {
        let shard = &self.address;
        if self.kind.lock().replace(kind) == Some(kind) || !self.is_own {
            return;
        }
        tracing::info!(%shard, found = %kind, "connected to Redis");
        if kind == (Kind::Proxy { by_tag: false }) {
            tracing::warn!(
                %shard,
                "the proxy ignores hash tags, so limits with `combine: additive` are not exact; \
                 set `hash_tag: \"{{}}\"` in twemproxy, or `enable_hashtagging` in Envoy"
            );
        }
    }

    fn note(&self, fault: &Fault) {
        if self.is_own {
            fault.count();
        }
        self.met_clusterdown.fetch_or(fault.code() == "CLUSTERDOWN", Relaxed);
    }

    pub fn has_met_clusterdown(&self) -> bool {
        self.met_clusterdown.load(Relaxed)
    }

    /// One of a proxy's servers has failed. The others stay in use.
    pub fn failed_in_part(&self, fault: &Fault) {
        self.note(fault);
        if self.is_own && self.failing_in_part.is_news() {
            let shard = &self.address;
            tracing::warn!(%shard, cause = %fault, "a server behind the proxy failed; limiting its keys locally");
        }
    }

    pub fn count_evictions(&self, keys: u64) {
        self.evicted.fetch_add(keys, Relaxed);
        if keys > 0 && self.is_own && self.evicting.is_news() {
            tracing::warn!(
                shard = %self.address,
                "Redis is evicting keys, whose limits then start again; \
                 give it more memory, and set maxmemory-policy to noeviction"
            );
        }
    }

    /// Logs each cause once, however many attempts meet it.
    pub fn open(&self, fault: Fault) {
        let shard = &self.address;
        self.shard.failed(local_now());
        self.note(&fault);
        self.state.send_modify(|state| {
            let (since, repeated) = match state {
                State::Open { since, fault: last } => (*since, last.says_as_much_as(&fault)),
                _ => (Instant::now(), false),
            };
            if !repeated && self.is_own {
                tracing::warn!(%shard, cause = %fault, "Redis failed; limiting its keys locally");
            }
            *state = State::Open { since, fault };
        });
    }

    /// Has the shard judged, and logs its becoming slow or quick.
    pub fn review(&self) {
        let shard = &self.address;
        match self.shard.review(local_now()) {
            Some(Review::TooSlow(Evidence { late_calls, calls, wanted, delay, .. })) => {
                tracing::warn!(
                    %shard,
                    late = format!("{late_calls} of the last {calls} calls"),
                    can_wait = ?wanted,
                    last_round_trip = ?delay,
                    "Redis is too slow; limiting locally the calls that cannot wait for it"
                )
            }
            Some(Review::QuickAgain) => tracing::warn!(%shard, "Redis is quick again"),
            None => {}
        }
    }
}
