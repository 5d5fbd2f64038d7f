//! The messages of the protocol, as protobuf and as JSON.

#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod json;

use bytes::Bytes;
use prost::{
    Message,
    encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field},
};
use tonic::Status;

pub use self::json::{JsonCounter, from_json, to_json, without_values};
pub use self::protos::envoy::{
    config::core::v3::HeaderValue,
    extensions::common::ratelimit::v3::{RateLimitDescriptor, rate_limit_descriptor},
    service::ratelimit::v3::{RateLimitRequest, RateLimitResponse, rate_limit_response},
};
use crate::{
    limiter::Unit,
    rules::{Descriptor, Entry, OwnLimit, Request},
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

fn at_most(count: usize, most: usize, what: &str) -> Result<(), Status> {
    match count <= most {
        true => Ok(()),
        false => Err(Status::invalid_argument(format!("too many {what}: the most is {most}"))),
    }
}

/// The size of a request, known before it is built: two bytes can decode to a hundred.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counts {
    pub descriptors: usize,
    /// Of all descriptors together.
    pub entries: usize,
}

impl Counts {
    pub fn of(message: &[u8]) -> Result<Self, Status> {
        let mut counts = Self::default();
        for descriptor in fields(message, 2) {
            counts.add_descriptor()?;
            for (number, _) in (1..).zip(fields(descriptor, 1)) {
                counts.add_entry(number)?;
            }
        }
        Ok(counts)
    }

    fn add_descriptor(&mut self) -> Result<(), Status> {
        self.descriptors += 1;
        at_most(self.descriptors, MOST_DESCRIPTORS, "descriptors in the request")
    }

    /// `number` counts from 1 in each descriptor.
    fn add_entry(&mut self, number: usize) -> Result<(), Status> {
        self.entries += 1;
        at_most(number, MOST_ENTRIES, "entries in a descriptor")
    }
}

/// The message must have been counted.
pub fn decode(message: Bytes) -> Result<Request, Status> {
    RateLimitRequest::decode(message).map_err(not_a_request)?.try_into()
}

fn not_a_request(cause: impl std::fmt::Display) -> Status {
    Status::invalid_argument(format!("not a RateLimitRequest: {cause}"))
}

/// The messages in field `number`, as far as they are well formed.
fn fields(mut message: &[u8], number: u32) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        loop {
            // Nearly every field is a short text or message, whose key and length take a byte each.
            if let [key @ ..0x80, length @ ..0x80, ref rest @ ..] = *message
                && key & 7 == WireType::LengthDelimited as u8
            {
                let value;
                (value, message) = rest.split_at_checked(length.into())?;
                if u32::from(key >> 3) == number {
                    return Some(value);
                }
                continue;
            }
            if message.is_empty() {
                return None;
            }
            let (tag, kind) = decode_key(&mut message).ok()?;
            if (tag, kind) == (number, WireType::LengthDelimited) {
                let length = decode_varint(&mut message).ok()?;
                return message.split_off(..usize::try_from(length).ok()?);
            }
            skip_field(kind, tag, &mut message, DecodeContext::default()).ok()?;
        }
    })
}

impl TryFrom<RateLimitRequest> for Request {
    type Error = Status;

    fn try_from(request: RateLimitRequest) -> Result<Self, Status> {
        if request.domain.is_empty() {
            return Err(Status::invalid_argument("the request has no domain"));
        } else if request.descriptors.is_empty() {
            return Err(Status::invalid_argument("the request has no descriptors"));
        }
        let descriptors = request.descriptors.into_iter().map(|descriptor| Descriptor {
            entries: (descriptor.entries.into_iter())
                .map(|rate_limit_descriptor::Entry { key, value }| Entry { key, value })
                .collect(),
            limit: descriptor.limit.and_then(|limit| {
                let (unit, multiplier) =
                    (Unit::from_wire(limit.unit)?, limit.unit_multiplier.unwrap_or(1));
                Some(OwnLimit { rate: limit.requests_per_unit, unit, multiplier })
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
