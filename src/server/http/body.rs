//! Reads a request in JSON, within the bounds.

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use http_body_util::BodyExt;
use tokio::task::spawn_blocking;
use tonic::Status;

use crate::server::{
    bounds::{Bounds, Charge, LARGE_BYTES, ORDINARY_BYTES, PATIENCE},
    wire::{self, Counts, JsonCounter},
};

/// JSON is built into a tree many times its size, and does not come through Envoy.
const MOST_BYTES: usize = 4 << 20;
/// What that tree takes for a descriptor or an entry.
const BYTES_OF_A_NODE: usize = 1024;

/// The request as protobuf. `charge` is raised to cover it.
pub async fn read(body: Body, charge: &mut Charge, bounds: &Bounds) -> Result<Bytes, Status> {
    let (text, counts) = text(body, charge, bounds).await?;
    let bytes = text.len() + (counts.descriptors + counts.entries) * BYTES_OF_A_NODE;
    // A small tree is gone again before another call is taken up.
    if text.len() <= ORDINARY_BYTES && bytes <= LARGE_BYTES {
        return wire::from_json(&text);
    }
    let turn = bounds.turn_to_unpack(bytes).await?;
    let parsed = spawn_blocking(move || {
        let _turn = turn;
        wire::from_json(&text)
    });
    parsed.await.map_err(|error| Status::internal(error.to_string()))?
}

/// The text of a request, or of other JSON whose descriptors lie as deep.
pub async fn text(
    body: Body,
    charge: &mut Charge,
    bounds: &Bounds,
) -> Result<(Vec<u8>, Counts), Status> {
    tokio::select! {
        received = receive(body, charge) => received,
        () = bounds.deadline(PATIENCE) => Err(Status::deadline_exceeded("the body did not arrive in time")),
    }
}

async fn receive(mut body: Body, charge: &mut Charge) -> Result<(Vec<u8>, Counts), Status> {
    let (mut text, mut counter) = (Vec::new(), JsonCounter::default());
    // The hint is what is left of a declared length.
    while text.len() as u64 + body.size_hint().lower() <= MOST_BYTES as u64 {
        let Some(frame) = body.frame().await else { return Ok((text, counter.counts)) };
        let frame = frame
            .map_err(|error| Status::invalid_argument(format!("the body is broken: {error}")))?;
        if let Some(data) = frame.data_ref() {
            counter.feed(data)?;
            text.extend_from_slice(data);
            charge.raise_to(text.capacity());
        }
    }
    Err(Status::resource_exhausted(format!("the body is larger than {} MiB", MOST_BYTES >> 20)))
}
