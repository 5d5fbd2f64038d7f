//! A logged RLS request. `/json` reads the same through reflection, which is too slow for a log.

use bytes::Bytes;
use serde::Deserialize;

use super::json::{Object, Text};
use crate::{
    limiter::Unit,
    rules::{Descriptor, Entry, OwnLimit, Request},
};

/// proto3 JSON writes a 64-bit number as text.
#[derive(Deserialize)]
#[serde(untagged)]
enum Scalar {
    Number(u64),
    Text(String),
}

impl Scalar {
    fn number<N: TryFrom<u64>>(self) -> Result<N, String> {
        let number = match self {
            Self::Number(number) => Some(number),
            Self::Text(text) => text.parse().ok(),
        };
        number
            .and_then(|number| number.try_into().ok())
            .ok_or_else(|| "a count is out of range".into())
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LoggedDescriptor<'a> {
    #[serde(borrow, default)]
    entries: Vec<LoggedEntry<'a>>,
    limit: Option<Box<LoggedLimit>>,
    #[serde(alias = "hitsAddend")]
    hits_addend: Option<Scalar>,
    #[serde(alias = "isNegativeHits", default)]
    is_negative_hits: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LoggedEntry<'a> {
    #[serde(borrow)]
    key: Text<'a>,
    #[serde(borrow)]
    value: Option<Text<'a>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LoggedLimit {
    #[serde(alias = "requestsPerUnit")]
    requests_per_unit: Option<Scalar>,
    unit: Option<Scalar>,
    #[serde(alias = "unitMultiplier")]
    unit_multiplier: Option<Scalar>,
}

fn field<'a, T: Deserialize<'a>>(object: &Object<'a>, names: &[&str]) -> Result<Option<T>, String> {
    let Some(value) = names.iter().find_map(|name| object.get(name)) else { return Ok(None) };
    serde_json::from_str(value.get())
        .map_err(|_| format!("`{}` is not as a RateLimitRequest has it", names[0]))
}

/// `None` if the line is no request. The request's fields stand in it, or under `request`.
pub fn read(object: &Object) -> Result<Option<Request>, String> {
    if let Some(inner) = field::<Object>(object, &["request"]).ok().flatten() {
        return fields(&inner);
    }
    fields(object)
}

fn fields(object: &Object) -> Result<Option<Request>, String> {
    let Some(logged) = field::<Vec<LoggedDescriptor>>(object, &["descriptors"])? else {
        return Ok(None);
    };
    let count = |count: Option<Scalar>| count.map_or(Ok(0), Scalar::number);
    let bytes = |text: Text| Bytes::copy_from_slice(text.0.as_bytes());
    let mut descriptors = Vec::with_capacity(logged.len());
    for LoggedDescriptor { entries, limit, hits_addend, is_negative_hits: refund } in logged {
        let limit = limit.map(|limit| -> Result<_, String> {
            let unit = limit.unit.and_then(|unit| match unit {
                Scalar::Number(number) => Unit::from_wire(number.try_into().ok()?),
                Scalar::Text(text) => Unit::NAMES
                    .into_iter()
                    .find(|(name, _)| name.eq_ignore_ascii_case(&text))
                    .map(|(_, unit)| unit),
            });
            let (rate, multiplier) =
                (count(limit.requests_per_unit)?, count(limit.unit_multiplier)?);
            Ok(unit.map(|unit| OwnLimit { rate, unit, multiplier }))
        });
        let entries = entries.into_iter().map(|entry| Entry {
            key: bytes(entry.key),
            value: entry.value.map(bytes).unwrap_or_default(),
        });
        let (limit, hits) =
            (limit.transpose()?.flatten(), hits_addend.map(Scalar::number).transpose()?);
        descriptors.push(Descriptor { entries: entries.collect(), limit, hits, refund });
    }
    let (domain, hits) = (
        field(object, &["domain"])?.unwrap_or_default(),
        count(field(object, &["hits_addend", "hitsAddend"])?)?,
    );
    Ok(Some(Request { domain, descriptors, hits }))
}
