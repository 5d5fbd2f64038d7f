//! Waiting for a response, and sending one of tonic's on an h2 stream.

use std::{
    future::{pending, poll_fn},
    pin::Pin,
    task::Poll,
};

use http::{HeaderMap, Response};
use http_body_util::BodyExt;
use tokio_util::sync::CancellationToken;
use tonic::{Status, body::Body};

use super::Respond;
use crate::server::bounds::{Charge, Unsent};

/// tonic encodes into buffers of this size, which a message keeps alive.
const BUFFER: usize = 8 << 10;

/// A call that has been cancelled is dropped, so held calls cannot outnumber streams.
pub fn unless_reset<F: Future>(
    mut answer: Pin<&mut F>,
    respond: &mut Respond,
) -> impl Future<Output = Option<F::Output>> {
    poll_fn(move |cx| match answer.as_mut().poll(cx) {
        Poll::Pending => respond.poll_reset(cx).map(|_| None),
        ready => ready.map(Some),
    })
}

/// A response that could go on for ever ends at `stop`. Returns early, with `None`, if the caller
/// has gone.
pub async fn send(
    response: Response<Body>,
    mut respond: Respond,
    charge: &Charge,
    stop: Option<&CancellationToken>,
) -> Option<()> {
    let (head, mut body) = response.into_parts();
    let failed = head.headers.contains_key(Status::GRPC_STATUS);
    let mut stream =
        respond.send_response(Response::from_parts(head, ()), failed).ok().filter(|_| !failed)?;
    loop {
        let stopped = async {
            match stop {
                Some(stop) => stop.cancelled().await,
                None => pending().await,
            }
        };
        let frame = tokio::select! {
            biased;
            frame = body.frame() => frame?.ok()?,
            _ = poll_fn(|cx| stream.poll_reset(cx)) => return None,
            () = stopped => {
                let mut trailers = HeaderMap::new();
                Status::unavailable("shutting down").add_header(&mut trailers).ok()?;
                return stream.send_trailers(trailers).ok();
            }
        };
        match frame.into_data() {
            Ok(data) => stream.send_data(Unsent::new(data, charge.another(BUFFER)), false).ok()?,
            Err(frame) => return stream.send_trailers(frame.into_trailers().ok()?).ok(),
        }
    }
}
