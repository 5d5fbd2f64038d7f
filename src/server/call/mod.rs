//! The way of one call, whichever protocol brought it.

mod decided;
pub mod fullest;
mod headers;
mod metadata;
pub mod recent_traffic;
mod record;
mod respond;
mod strikes;
mod tickets;

use std::{
    mem::take,
    sync::Arc,
    time::{Duration, Instant},
};

use arc_swap::ArcSwapOption;
use bytes::Bytes;
use http::{HeaderMap, HeaderName};
use opentelemetry::{KeyValue, trace::Span};
use tonic::Status;

pub use self::record::Recorder;
use self::{decided::Decided, respond::respond};
use super::{
    bounds::Bounds,
    wire::{self, Counts, RateLimitResponse},
};
use crate::{
    limiter::{Call, Plan},
    rules::{Rules, printable},
    settings::Behaviour,
    store::{self, Store},
    telemetry::trace::Tracer,
};

static TIMEOUT: HeaderName = HeaderName::from_static("grpc-timeout");

pub struct Service {
    /// Empty until the first rules have loaded.
    pub rules: ArcSwapOption<Rules>,
    pub store: Store,
    pub behaviour: Behaviour,
    pub recorder: Recorder,
    pub tracer: Option<Tracer>,
    pub bounds: Bounds,
}

pub struct Answer {
    pub response: RateLimitResponse,
    /// How long a leaky bucket holds it back. That is left to the caller, who keeps less meanwhile.
    pub hold: Duration,
}

impl Service {
    pub fn rules(&self) -> Result<Arc<Rules>, Status> {
        self.rules.load_full().ok_or_else(|| Status::unavailable("no rules have loaded yet"))
    }

    /// Counts and logs a call that could not be read.
    pub fn refuse(&self, status: &Status) {
        self.recorder.received();
        self.recorder.failed(status);
    }

    /// `message` is a RateLimitRequest, as protobuf.
    pub async fn answer(&self, message: Bytes, headers: &HeaderMap) -> Result<Answer, Status> {
        let started = Instant::now();
        let mut span = self.tracer.as_ref().map(|tracer| Box::new(tracer.span(headers)));
        self.recorder.received();
        let mut failed = |status: &Status| {
            self.recorder.failed(status);
            if let Some(span) = &mut span {
                span.set_status(opentelemetry::trace::Status::error(status.message().to_owned()));
            }
        };
        let deadline = headers.get(&TIMEOUT).and_then(|text| grpc_timeout(text.as_bytes()));
        let (turns, bytes) =
            self.bounds.for_deciding(Counts::of(&message).inspect_err(&mut failed)?);
        let (turn, timeout) = match turns.take_now(bytes) {
            Some(turn) => (turn, deadline),
            None => {
                let turn = Box::pin(turns.take(bytes)).await;
                (turn, deadline.map(|deadline| deadline.saturating_sub(started.elapsed())))
            }
        };
        let request = wire::decode(message).inspect_err(&mut failed)?;
        let rules = self.rules().inspect_err(&mut failed)?;

        let call = Call::new(store::now(), timeout, self.behaviour.all_quotas);
        let spare = call.patience.unwrap_or(Duration::MAX);
        let resolved = rules.resolve(&request);
        let plan = Plan::for_store(&resolved.demands, call, &self.store);
        let (outcome, granted) = if plan.gives_tickets || resolved.brings_tickets {
            let deciding = tickets::decide(&self.store, (&request, &resolved), &plan, call);
            Box::pin(deciding).await.inspect_err(&mut failed)?
        } else {
            (self.store.decide(&plan.items, call.now, spare).await, None)
        };
        let decision = plan.conclude(&outcome);

        let decided =
            Decided { rules: &rules, request: &request, resolved: &resolved, decision: &decision };
        let mut response = respond(decided, &self.behaviour);
        strikes::count(self, decided);
        let took = started.elapsed();
        self.recorder.decided(decided, &self.behaviour, took);
        if let Some(span) = &mut span {
            span.set_attributes([
                KeyValue::new("domain", printable(&request.domain)),
                KeyValue::new("weir.code", response.overall_code().as_str_name()),
                KeyValue::new("weir.source", decision.source.name()),
            ]);
        }
        let hold = if self.behaviour.shadow { Duration::ZERO } else { decision.delay };
        let mut hold = hold.min(spare.saturating_sub(took));
        if let Some(granted) = granted {
            let deadline = deadline.and_then(|deadline| started.checked_add(deadline));
            drop(turn);
            Box::pin(tickets::hand_out(*granted, &mut response, take(&mut hold), deadline)).await;
        }
        Ok(Answer { response, hold })
    }
}

/// Waits out an answer's hold.
pub async fn hold(time: Duration) {
    if !time.is_zero() {
        Box::pin(tokio::time::sleep(time)).await;
    }
}

fn grpc_timeout(text: &[u8]) -> Option<Duration> {
    let (unit, digits) = text.split_last()?;
    let count = u64::from(str::from_utf8(digits).ok()?.parse::<u32>().ok()?);
    Some(match unit {
        b'H' => Duration::from_secs(count * 3600),
        b'M' => Duration::from_secs(count * 60),
        b'S' => Duration::from_secs(count),
        b'm' => Duration::from_millis(count),
        b'u' => Duration::from_micros(count),
        b'n' => Duration::from_nanos(count),
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waiting_leaves_the_caller_time_to_hear_the_answer() {
        let spare = |text: &str| {
            Some(Call::new(0.0, grpc_timeout(text.as_bytes()), false).patience?.as_micros())
        };
        assert_eq!(
            ["20m", "20000u", "1S", "0n"].map(spare),
            [10_000, 10_000, 980_000, 0].map(Some)
        );
        assert_eq!(["", "m", "20", "-1S", "1.5S"].map(spare), [None; 5]);
    }
}
