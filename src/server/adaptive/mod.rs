//! Runs the controllers of adaptive limits.
//!
//! Each interval, the first replica to ask Redis takes the step and stores the result, and all
//! apply it. Without Redis, each replica steps on its own from the last factor that it saw.

mod learn;
mod meter;
#[cfg(test)]
mod overload;
mod prometheus;
mod step;
#[cfg(test)]
mod tests;
#[cfg(test)]
mod week;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use learn::Traffic;
use meter::Meter;
use parking_lot::Mutex;
use serde::Serialize;
use step::State;
use tokio_util::task::AbortOnDropHandle;

use crate::{
    algorithm::SECOND,
    rules::Controller,
    store::{self, Shared, Store},
};

const TURN: &str = include_str!("turn.lua");
/// A replica learns of another's step within this long.
const LONGEST_POLL: Duration = Duration::from_secs(1);

/// For how long Redis keeps what has been learned, once no replica asks for it.
const MEMORY: Duration = Duration::from_hours(5 * 7 * 24);

#[derive(Clone, Serialize)]
pub struct Status {
    pub name: String,
    pub factor: f64,
    reason: String,
    learned: Option<String>,
}

struct Running {
    controller: Controller,
    shared: Option<Arc<Shared>>,
    state: Mutex<State>,
    /// Tells this replica's traffic from the others'.
    number: u32,
}

#[derive(Default)]
pub struct Controllers(Mutex<Vec<(Arc<Running>, AbortOnDropHandle<()>)>>);

impl Controllers {
    /// Runs these in place of the current ones. One that keeps its name keeps its factor.
    pub fn replace(&self, controllers: &[Controller], store: &Store) {
        let mut all = self.0.lock();
        let start = |controller: &Controller| {
            let old =
                all.iter().map(|(old, _)| old).find(|old| old.controller.name == controller.name);
            let running = Running {
                number: old.map_or_else(|| fastrand::u32(..), |old| old.number),
                controller: controller.clone(),
                shared: store.shared().cloned(),
                state: Mutex::new(old.map(|old| old.state.lock().clone()).unwrap_or_default()),
            };
            let state = running.state.lock().clone();
            running.adopt(state);
            let running = Arc::new(running);
            (running.clone(), AbortOnDropHandle::new(tokio::spawn(running.run())))
        };
        *all = controllers.iter().map(start).collect();
    }

    pub fn statuses(&self) -> Vec<Status> {
        let status = |(running, _): &(Arc<Running>, _)| {
            let State { factor, reason, learned, .. } = running.state.lock().clone();
            let learned = running.controller.learn.then(|| learned.unwrap_or_default().describe());
            Status { name: running.controller.name.clone(), factor, reason, learned }
        };
        self.0.lock().iter().map(status).collect()
    }
}

impl Running {
    async fn run(self: Arc<Self>) {
        let Controller { name, interval, signals, .. } = &self.controller;
        let client = match tokio::task::spawn_blocking(prometheus::client).await {
            Ok(Ok(client)) => client,
            Ok(Err(error)) => {
                return tracing::error!(controller = name, cause = %error, "cannot run the controller");
            }
            Err(_) => return,
        };
        let (started, mut meter) = (Instant::now(), Meter::default());
        let (mut stepped, mut blind) = (started, false);
        loop {
            let own = meter.read(self.controller.factor.hits(), *interval, Instant::now());
            let (is_due, traffic) = self.report(own).await.unwrap_or_else(|| {
                let replicas =
                    f64::from(self.shared.as_ref().map_or(1, |shared| shared.replicas()));
                (
                    stepped.elapsed() >= *interval,
                    Traffic { admitted: own.admitted * replicas, refused: own.refused * replicas },
                )
            });
            // A fleet that has just started has yet to measure its traffic.
            if is_due && (!self.controller.learn || started.elapsed() >= *interval) {
                stepped = Instant::now();
                let reads = signals
                    .iter()
                    .map(|signal| prometheus::read(&client, &self.controller, &signal.query));
                let values = join_all(reads)
                    .await
                    .into_iter()
                    .map(|value| value.map_err(|error| error.to_string()));
                let values: Vec<_> = values.collect();
                let missing = signals
                    .iter()
                    .zip(&values)
                    .find_map(|(signal, value)| Some((signal, value.as_ref().err()?)));
                if let Some((signal, cause)) = missing.filter(|_| !blind) {
                    tracing::warn!(
                        controller = name,
                        signal = signal.name,
                        cause,
                        "a signal has no value"
                    );
                }
                blind = missing.is_some();
                let next = self.state.lock().step(
                    &self.controller,
                    &values,
                    traffic,
                    store::now() / SECOND,
                );
                self.adopt(next.clone());
                self.exchange(&[serde_json::to_string(&next).unwrap_or_default()]).await;
            }
            tokio::time::sleep((*interval / 5).min(LONGEST_POLL)).await;
        }
    }

    /// Tells of this replica's traffic. Returns whether it is its turn, and the traffic of all.
    async fn report(&self, own: Traffic) -> Option<(bool, Traffic)> {
        self.exchange(
            &[self.number.into(), own.admitted, own.refused].map(|number: f64| number.to_string()),
        )
        .await
    }

    /// Runs turn.lua, and takes on the shared state.
    async fn exchange(&self, more: &[String]) -> Option<(bool, Traffic)> {
        let Controller { interval, learn, .. } = self.controller;
        let life = if learn { MEMORY } else { 4 * interval + Duration::from_mins(1) };
        let times = [interval, life].map(|time| time.as_millis().to_string());
        let args: Vec<&str> = times.iter().chain(more).map(String::as_str).collect();
        let key =
            format!("controller:{}", &blake3::hash(self.controller.name.as_bytes()).to_hex()[..32]);
        let reply = self.shared.as_ref()?.eval(TURN, &key, &args).await?;
        let [state, turn, admitted, refused] = &reply[..] else { return None };
        // After Redis has lost its data, a new replica may have been the first to store a state.
        let steps = |state: &State| state.learned.as_ref().map_or(0, |learned| learned.steps);
        let knows_enough =
            |shared: &State| !learn || 2 * steps(shared) >= steps(&self.state.lock());
        if let Some(state) = serde_json::from_str(state).ok().filter(knows_enough) {
            self.adopt(state);
        }
        Some((
            turn == "1",
            Traffic { admitted: admitted.parse().ok()?, refused: refused.parse().ok()? },
        ))
    }

    fn adopt(&self, mut next: State) {
        let Controller { name, floor, ceiling, factor, .. } = &self.controller;
        next.factor = next.factor.clamp(*floor, *ceiling);
        factor.set(next.factor);
        let mut state = self.state.lock();
        let changed = (next.factor - state.factor).abs() > 1e-9;
        metrics::counter!("weir_adaptive_changes_total").increment(changed.into());
        if changed {
            tracing::warn!(
                controller = name,
                from = state.factor,
                to = next.factor,
                reason = next.reason,
                "adaptive limits changed"
            );
        }
        *state = next;
    }
}
