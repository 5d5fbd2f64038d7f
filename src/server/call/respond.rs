//! From a decision to the response: statuses, and metadata for Envoy's other filters.

use prost_types::{Struct, Value, value::Kind};

use super::{decided::Decided, headers};
use crate::{
    limiter::Status,
    rules::{Descriptor, Entry},
    server::wire::{
        RateLimitResponse,
        rate_limit_response::{Code, DescriptorStatus, RateLimit},
    },
    settings::Behaviour,
};

/// Of a larger request the metadata leaves out the copy, which takes many times its size to build.
const MOST_ECHOED: usize = 128 << 10;

pub fn respond(decided: Decided, behaviour: &Behaviour) -> RateLimitResponse {
    let refused = decided.decision.refused && !behaviour.shadow;
    let mut response = RateLimitResponse {
        overall_code: code(refused),
        statuses: decided.decision.statuses.iter().map(status).collect(),
        dynamic_metadata: behaviour.dynamic_metadata.then(|| metadata(decided)),
        ..RateLimitResponse::default()
    };
    if let Some(domain) = decided.resolved.domain {
        headers::add(&mut response, decided.decision, domain.response, behaviour);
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
            unit: reading.limit.unit as i32,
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

fn object<const N: usize>(fields: [(&str, Option<Value>); N]) -> Struct {
    Struct {
        fields: fields
            .into_iter()
            .filter_map(|(name, value)| Some((name.into(), value?)))
            .collect(),
    }
}

fn metadata(Decided { rules, request, resolved, decision }: Decided) -> Struct {
    let entry = |Entry { key, value }: &Entry| {
        let text = String::from_utf8_lossy;
        let value =
            if rules.is_sensitive(key) { rules.show_value(key, value).into() } else { text(value) };
        Value::from(format!("{}={value}", text(key)))
    };
    let descriptor = |descriptor: &Descriptor| {
        let limit = descriptor.limit.map(|own| {
            format!("requests_per_unit:{} unit:{}", own.rate, own.unit.name().to_uppercase())
        });
        Value::from(Kind::StructValue(object([
            ("entries", Some(descriptor.entries.iter().map(entry).collect::<Vec<_>>().into())),
            ("limit", limit.map(Value::from)),
            ("hitsAddend", descriptor.hits.map(|hits| (hits as f64).into())),
        ])))
    };
    let mut merged = Struct::default();
    for ((status, rule), descriptor) in
        decision.statuses.iter().zip(&resolved.rules).zip(&request.descriptors)
    {
        let passed =
            !status.readings.is_empty() && !status.is_refused() && descriptor.limit.is_none();
        if let Some(own) = rule.and_then(|rule| rule.metadata.as_ref()).filter(|_| passed) {
            merge(&mut merged, own);
        }
    }
    let entries = request.descriptors.iter().flat_map(|descriptor| &descriptor.entries);
    let size: usize = entries.map(|entry| entry.key.len() + entry.value.len() + 16).sum();
    let descriptors = || request.descriptors.iter().map(descriptor).collect::<Vec<_>>().into();
    object([
        ("domain", (request.domain.len() <= MOST_ECHOED).then(|| request.domain.clone().into())),
        ("descriptors", (size <= MOST_ECHOED).then(descriptors)),
        ("hitsAddend", (request.hits > 0).then(|| request.hits.into())),
        ("metadata", (!merged.fields.is_empty()).then(|| Kind::StructValue(merged).into())),
    ])
}

/// Maps are merged at every depth. Of other values, the first stays.
fn merge(into: &mut Struct, more: &Struct) {
    for (name, value) in &more.fields {
        match (into.fields.get_mut(name).map(|own| &mut own.kind), &value.kind) {
            (Some(Some(Kind::StructValue(own))), Some(Kind::StructValue(more))) => merge(own, more),
            (Some(_), _) => {}
            (None, _) => _ = into.fields.insert(name.clone(), value.clone()),
        }
    }
}
