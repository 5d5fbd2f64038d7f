//! Dynamic metadata, for Envoy's access log and its other filters.

use prost_types::{Struct, Value, value::Kind};

use super::{decided::Decided, headers};
use crate::{
    limiter::Reading,
    rules::{Descriptor, Entry},
};

/// Of a larger request the metadata leaves out the copy, which takes many times its size to build.
const MOST_ECHOED: usize = 128 << 10;

/// What `response.metadata` adds: the limit that refused, else a shadow limit that would have, else
/// the tightest.
pub fn verdict(Decided { resolved, decision, .. }: Decided, all_in_shadow: bool) -> Value {
    let shown =
        decision.statuses.iter().zip(&resolved.rules).filter_map(|(status, rule)| {
            Some((status.shown()?, status.demand.policy.shadow, rule))
        });
    // A spent quota has not decided a request that passed on another.
    let telling =
        shown.filter(|(reading, shadow, _)| decision.refused || *shadow || !reading.refused);
    let rank = |reading: &Reading, shadow: bool| (!reading.refused, shadow);
    let deciding =
        telling.min_by(|a, b| rank(a.0, a.1).cmp(&rank(b.0, b.1)).then(a.0.urgency(b.0)));
    let Some((reading, shadow, rule)) = deciding else {
        return Kind::StructValue(object([("code", Some("OK".into()))])).into();
    };
    let fields = object([
        ("code", Some(if reading.refused { "OVER_LIMIT" } else { "OK" }.into())),
        ("rule", rule.map(|rule| rule.name().path().into())),
        ("limit", Some(headers::name_of(reading).into())),
        ("remaining", Some((reading.left() as f64).into())),
        ("reset_seconds", Some((reading.reset_seconds() as f64).into())),
        ("shadow", Some((shadow || all_in_shadow).into())),
    ]);
    Kind::StructValue(fields).into()
}

/// Puts `ticket` under `weir`, beside any verdict.
pub fn add_ticket(metadata: &mut Struct, ticket: String) {
    let own = Kind::StructValue(object([("ticket", Some(ticket.into()))]));
    merge(metadata, &object([("weir", Some(own.into()))]));
}

fn object<const N: usize>(fields: [(&str, Option<Value>); N]) -> Struct {
    Struct {
        fields: fields
            .into_iter()
            .filter_map(|(name, value)| Some((name.into(), value?)))
            .collect(),
    }
}

/// What `RESPONSE_DYNAMIC_METADATA` gives, as envoyproxy/ratelimit does.
pub fn of_request(Decided { rules, request, resolved, decision }: Decided) -> Struct {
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
