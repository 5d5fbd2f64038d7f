//! The messages as proto3 JSON.

use std::sync::LazyLock;

use anyhow::{Context, Result};
use prost::Message;
use prost_reflect::{DescriptorPool, DynamicMessage, MessageDescriptor};

use super::{DESCRIPTORS, RateLimitRequest};

fn described(name: &str) -> Result<MessageDescriptor> {
    static POOL: LazyLock<Option<DescriptorPool>> =
        LazyLock::new(|| DescriptorPool::decode(DESCRIPTORS).ok());
    let name = format!("envoy.service.ratelimit.v3.{name}");
    POOL.as_ref()
        .and_then(|pool| pool.get_message_by_name(&name))
        .context("the built-in protos are broken")
}

/// Reads proto3 JSON, in either spelling of field names.
pub fn request_from_json(text: &[u8]) -> Result<RateLimitRequest> {
    let mut json =
        serde_json::Deserializer::from_slice(text.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(text));
    let request = DynamicMessage::deserialize(described("RateLimitRequest")?, &mut json)?;
    json.end()?;
    Ok(request.transcode_to()?)
}

/// `name` is the message's name in `envoy.service.ratelimit.v3`.
pub fn to_json(name: &str, message: &impl Message) -> Result<String> {
    let mut dynamic = DynamicMessage::new(described(name)?);
    dynamic.transcode_from(message)?;
    Ok(serde_json::to_string(&dynamic)?)
}
