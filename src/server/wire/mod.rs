//! The messages of the protocol, as protobuf and as JSON.

mod json;

use bytes::Bytes;
use prost::{
    Message,
    encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field},
};
use tonic::Status;

pub use self::json::{request_from_json, to_json};
pub use self::protos::envoy::{
    config::core::v3::HeaderValue,
    extensions::common::ratelimit::v3::{RateLimitDescriptor, rate_limit_descriptor},
    service::ratelimit::v3::{RateLimitRequest, RateLimitResponse, rate_limit_response},
};
use crate::{
    limiter::Unit,
    rules::{Descriptor, Entry, Override, Request},
};

#[allow(dead_code, clippy::all, reason = "generated")]
pub mod protos {
    include!(concat!(env!("OUT_DIR"), "/protos.rs"));
}

/// The service as reflection and JSON show it.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/rls.bin"));

/// Envoy takes at most 8 MiB of headers, which several descriptors may each repeat.
pub const MOST_BYTES: usize = 64 << 20;
const MOST_DESCRIPTORS: usize = 1024;
const MOST_ENTRIES: usize = 64;

fn too_many(what: &str, most: usize) -> Status {
    Status::invalid_argument(format!("too many {what}: the most is {most}"))
}

pub fn decode(message: Bytes) -> Result<RateLimitRequest, Status> {
    // Two bytes can decode to a hundred, so a large message is counted before it is built.
    if message.len() > 64 << 10 {
        let descriptors = fields(&message, 2).take(MOST_DESCRIPTORS + 1);
        check_counts(descriptors.map(|descriptor| fields(descriptor, 1).count()))?;
    }
    let invalid = |error| Status::invalid_argument(format!("not a RateLimitRequest: {error}"));
    RateLimitRequest::decode(message).map_err(invalid)
}

/// The messages in field `number`, as far as they are well formed.
fn fields(mut message: &[u8], number: u32) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        loop {
            let (tag, kind) = decode_key(&mut message).ok()?;
            if (tag, kind) == (number, WireType::LengthDelimited) {
                let length = decode_varint(&mut message).ok()?;
                return message.split_off(..usize::try_from(length).ok()?);
            }
            skip_field(kind, tag, &mut message, DecodeContext::default()).ok()?;
        }
    })
}

/// Takes the number of entries in each descriptor.
fn check_counts(descriptors: impl Iterator<Item = usize>) -> Result<(), Status> {
    for (index, entries) in descriptors.enumerate() {
        if index == MOST_DESCRIPTORS {
            return Err(too_many("descriptors in the request", MOST_DESCRIPTORS));
        } else if entries > MOST_ENTRIES {
            return Err(too_many("entries in a descriptor", MOST_ENTRIES));
        }
    }
    Ok(())
}

impl TryFrom<RateLimitRequest> for Request {
    type Error = Status;

    fn try_from(request: RateLimitRequest) -> Result<Self, Status> {
        if request.domain.is_empty() {
            return Err(Status::invalid_argument("the request has no domain"));
        } else if request.descriptors.is_empty() {
            return Err(Status::invalid_argument("the request has no descriptors"));
        }
        check_counts(request.descriptors.iter().map(|descriptor| descriptor.entries.len()))?;
        let descriptors = request.descriptors.into_iter().map(|descriptor| Descriptor {
            entries: (descriptor.entries.into_iter())
                .map(|rate_limit_descriptor::Entry { key, value }| Entry { key, value })
                .collect(),
            limit: descriptor.limit.and_then(|limit| {
                let (unit, multiplier) =
                    (Unit::from_wire(limit.unit)?, limit.unit_multiplier.unwrap_or(1));
                Some(Override { rate: limit.requests_per_unit, unit, multiplier })
            }),
            hits: descriptor.hits_addend,
            refund: descriptor.is_negative_hits,
        });
        Ok(Self {
            domain: request.domain,
            descriptors: descriptors.collect(),
            hits: request.hits_addend,
        })
    }
}
