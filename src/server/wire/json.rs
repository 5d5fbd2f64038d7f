//! The messages as proto3 JSON.

use std::sync::LazyLock;

use anyhow::{Context, Result};
use bytes::Bytes;
use prost::Message;
use prost_reflect::{DescriptorPool, DynamicMessage, MessageDescriptor};
use tonic::Status;

use super::{Counts, DESCRIPTORS, not_a_request};
use crate::rules::printable;

fn described(name: &str) -> Result<MessageDescriptor> {
    static POOL: LazyLock<Option<DescriptorPool>> =
        LazyLock::new(|| DescriptorPool::decode(DESCRIPTORS).ok());
    let name = format!("envoy.service.ratelimit.v3.{name}");
    POOL.as_ref()
        .and_then(|pool| pool.get_message_by_name(&name))
        .context("the built-in protos are broken")
}

/// Counts a request's descriptors and entries while its text arrives, by how deep each object lies.
#[derive(Default)]
pub struct JsonCounter {
    pub counts: Counts,
    /// The number of the entry, in its descriptor.
    entry: usize,
    depth: usize,
    in_string: bool,
    escaped: bool,
}

impl JsonCounter {
    pub fn feed(&mut self, text: &[u8]) -> Result<(), Status> {
        const DESCRIPTOR: usize = 3;
        const ENTRY: usize = 5;
        for &byte in text {
            match byte {
                _ if self.escaped => self.escaped = false,
                b'"' => self.in_string = !self.in_string,
                _ if self.in_string => self.escaped = byte == b'\\',
                b'{' | b'[' => {
                    self.depth += 1;
                    if self.depth == DESCRIPTOR {
                        self.entry = 0;
                        self.counts.add_descriptor()?;
                    } else if self.depth == ENTRY {
                        self.entry += 1;
                        self.counts.add_entry(self.entry)?;
                    }
                }
                b'}' | b']' => self.depth = self.depth.saturating_sub(1),
                _ => {}
            }
        }
        Ok(())
    }
}

/// From a request in proto3 JSON, with either spelling of field names, to protobuf.
pub fn from_json(text: &[u8]) -> Result<Bytes, Status> {
    let kind = described("RateLimitRequest").map_err(not_a_request)?;
    let mut json =
        serde_json::Deserializer::from_slice(text.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(text));
    let request = DynamicMessage::deserialize(kind, &mut json);
    let request = request.and_then(|request| json.end().map(|()| request));
    Ok(request.map_err(|error| not_a_request(without_values(&error)))?.encode_to_vec().into())
}

/// serde quotes a value of the wrong type, which may be a secret, and a name of any length.
pub fn without_values(error: &serde_json::Error) -> String {
    let (text, place) =
        (error.to_string(), format!(" at line {} column {}", error.line(), error.column()));
    let text = text.strip_suffix(&place).unwrap_or(&text);
    match text.rsplit_once(", expected ") {
        Some((found, expected)) if found.starts_with("invalid ") => {
            let kind = found.split(['`', '"']).next().unwrap_or_default().trim_end();
            format!("{kind}, expected {expected}{place}")
        }
        _ => printable(text) + &place,
    }
}

/// `name` is the message's name in `envoy.service.ratelimit.v3`.
pub fn to_json(name: &str, message: &impl Message) -> Result<String> {
    let mut dynamic = DynamicMessage::new(described(name)?);
    dynamic.transcode_from(message)?;
    Ok(serde_json::to_string(&dynamic)?)
}
