//! Whether a shard is used, and the log of why not.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::{Duration, Instant},
};

use tokio::sync::watch;

use super::{Address, Fault};

enum State {
    /// The first connection is being made, and jobs wait for it. It leads to either other state.
    Starting,
    /// Jobs are sent. Any fault leads to `Open`.
    Closed,
    /// Jobs are decided locally. A new connection that takes a write leads to `Closed`.
    Open { since: Instant, fault: Fault },
}

pub struct Breaker {
    state: watch::Sender<State>,
    /// Mirrors `state`, for the path of every call.
    open: AtomicBool,
}

impl Breaker {
    pub fn new() -> Self {
        Self { state: watch::Sender::new(State::Starting), open: AtomicBool::new(false) }
    }

    pub fn is_open(&self) -> bool {
        self.open.load(Relaxed)
    }

    pub async fn started(&self) {
        _ = self.state.subscribe().wait_for(|state| !matches!(state, State::Starting)).await;
    }

    /// For how long the breaker has been open, and why.
    pub fn outage(&self) -> Option<(Duration, Fault)> {
        match &*self.state.borrow() {
            State::Open { since, fault } => Some((since.elapsed(), fault.clone())),
            _ => None,
        }
    }

    pub fn close(&self, shard: &Address) {
        self.open.store(false, Relaxed);
        match self.state.send_replace(State::Closed) {
            State::Open { since, .. } => {
                tracing::warn!(%shard, outage = ?since.elapsed(), "Redis is back");
            }
            _ => tracing::info!(%shard, "connected to Redis"),
        }
    }

    /// Logs each cause once, however many attempts meet it.
    pub fn open(&self, shard: &Address, fault: Fault) {
        self.open.store(true, Relaxed);
        metrics::counter!("weir_redis_errors_total", "cause" => fault.code()).increment(1);
        self.state.send_modify(|state| {
            let (since, repeated) = match state {
                State::Open { since, fault: last } => (*since, last.code() == fault.code()),
                _ => (Instant::now(), false),
            };
            if !repeated {
                tracing::warn!(%shard, cause = %fault, "Redis failed; limiting its keys locally");
            }
            *state = State::Open { since, fault };
        });
    }
}
