//! From a decision to the response: its code and statuses.

use super::{decided::Decided, headers, metadata};
use crate::{
    limiter::Status,
    server::wire::{
        RateLimitResponse,
        rate_limit_response::{Code, DescriptorStatus, RateLimit},
    },
    settings::Behaviour,
};

pub fn respond(decided: Decided, behaviour: &Behaviour) -> RateLimitResponse {
    let refused = decided.decision.refused && !behaviour.shadow;
    let mut response = RateLimitResponse {
        overall_code: code(refused),
        statuses: decided.decision.statuses.iter().map(status).collect(),
        dynamic_metadata: behaviour.dynamic_metadata.then(|| metadata::of_request(decided)),
        ..RateLimitResponse::default()
    };
    if let Some(domain) = decided.resolved.domain {
        headers::add(&mut response, decided.decision, domain.response, behaviour);
        if domain.response.metadata {
            let verdict = metadata::verdict(decided, behaviour.shadow);
            response.dynamic_metadata.get_or_insert_default().fields.insert("weir".into(), verdict);
        }
    }
    response
}

fn code(refused: bool) -> i32 {
    (if refused { Code::OverLimit } else { Code::Ok }).into()
}

fn status(status: &Status) -> DescriptorStatus {
    let saturated = |count: u64| count.try_into().unwrap_or(u32::MAX);
    let shown = status.shown();
    let unlimited = if status.unlimited { u32::MAX } else { 0 };
    DescriptorStatus {
        code: code(status.is_refused()),
        current_limit: shown.map(|reading| RateLimit {
            requests_per_unit: saturated(reading.rate),
            unit: if reading.limit.is_in_flight() { 0 } else { reading.limit.unit as i32 },
            name: reading.limit.name.clone(),
            unit_multiplier: Some(reading.limit.multiplier).filter(|&multiplier| multiplier > 1),
        }),
        limit_remaining: shown.map_or(unlimited, |reading| saturated(reading.left())),
        duration_until_reset: shown.map(|reading| prost_types::Duration {
            seconds: reading.reset_seconds() as i64,
            nanos: 0,
        }),
    }
}
