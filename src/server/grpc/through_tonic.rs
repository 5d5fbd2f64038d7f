//! ShouldRateLimit as a tonic service, for messages that are compressed, large or malformed.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use bytes::Bytes;
use http::{HeaderMap, Request, Response};
use http_body_util::Full;
use prost::Message as _;
use tokio::{runtime::Handle, task::spawn_blocking};
use tonic::{Code, Status, body::Body, codec::CompressionEncoding};
use tower::ServiceExt;

use self::generated::rate_limit_service_server::{RateLimitService, RateLimitServiceServer};
use super::{
    message::{MOST_COMPRESSED, Message},
    should_rate_limit::PATH,
};
use crate::server::{
    bounds::{Charge, LARGE_BYTES, ORDINARY_BYTES, Turn},
    call::{self, Service},
    wire::MOST_BYTES,
};

#[allow(clippy::all, reason = "generated")]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/raw/envoy.service.ratelimit.v3.RateLimitService.rs"));
}

/// Its buffers for a call.
const BYTES_OF_TONIC: usize = 8 << 10;

/// Serves one call.
struct Handler {
    service: Arc<Service>,
    charge: Charge,
    /// Unset if tonic has refused the call itself.
    handled: OnceLock<Handled>,
}

#[derive(Clone, Copy, Default)]
struct Handled {
    hold: Duration,
    response_bytes: usize,
}

#[tonic::async_trait]
impl RateLimitService for Handler {
    async fn should_rate_limit(
        &self,
        request: tonic::Request<Bytes>,
    ) -> Result<tonic::Response<Bytes>, Status> {
        let (metadata, _, message) = request.into_parts();
        // More than that is covered by a turn.
        let _message = self.charge.another(message.len().min(ORDINARY_BYTES));
        let answer = self.service.answer(message, &metadata.into_headers()).await;
        let answer = answer.inspect_err(|_| _ = self.handled.set(Handled::default()))?;
        let response = answer.response.encode_to_vec();
        _ = self.handled.set(Handled { hold: answer.hold, response_bytes: response.len() });
        Ok(tonic::Response::new(response.into()))
    }
}

/// The response, once it is due.
pub async fn answer(
    service: &Arc<Service>,
    message: Message,
    mut headers: HeaderMap,
    charge: &mut Charge,
) -> Response<Body> {
    let compressed = message.is_compressed();
    if !compressed {
        // tonic would refuse an encoding that it does not know, although none was used.
        headers.remove("grpc-encoding");
    }
    let handler = Arc::new(Handler {
        service: service.clone(),
        charge: charge.another(BYTES_OF_TONIC),
        handled: OnceLock::new(),
    });
    let Message { body, turn } = message;
    let attempt = |most, turn| attempt(handler.clone(), headers.clone(), body.clone(), most, turn);
    let mut response;
    if turn.is_some() || !compressed {
        response = attempt(if compressed { MOST_COMPRESSED } else { MOST_BYTES }, turn).await;
    } else {
        // What a message inflates to is known only by trying. So it gets more room step by step.
        response = attempt(ORDINARY_BYTES, None).await;
        for most in [LARGE_BYTES, MOST_COMPRESSED] {
            if refusal(&handler, &response)
                .is_none_or(|status| status.code() != Code::ResourceExhausted)
            {
                break;
            }
            response = match service.bounds.turn_to_unpack(most).await {
                Ok(turn) => attempt(most, Some(turn)).await,
                Err(status) => status.into_http(),
            };
        }
    }
    drop(body);

    if let Some(status) = refusal(&handler, &response) {
        service.refuse(&status);
    }
    let Handled { hold, response_bytes } = handler.handled.get().copied().unwrap_or_default();
    charge.add(response_bytes);
    call::hold(hold).await;
    response
}

/// Why the call did not reach its handler.
fn refusal(handler: &Handler, response: &Response<Body>) -> Option<Status> {
    Status::from_header_map(response.headers()).filter(|_| handler.handled.get().is_none())
}

/// Gives tonic the call, whose message may take `most` bytes. One that needed a `turn` takes long
/// enough to inflate and hash that other calls would be late, so it gets a thread.
async fn attempt(
    handler: Arc<Handler>,
    headers: HeaderMap,
    body: Bytes,
    most: usize,
    turn: Option<Turn>,
) -> Response<Body> {
    let server = RateLimitServiceServer::from_arc(handler)
        .accept_compressed(CompressionEncoding::Gzip)
        .accept_compressed(CompressionEncoding::Deflate)
        .max_decoding_message_size(most);
    let mut request = Request::new(Full::new(body));
    (*request.uri_mut(), *request.headers_mut()) = (http::Uri::from_static(PATH), headers);
    let serve = async move {
        let Ok(response) = server.oneshot(request).await;
        response
    };
    let Some(turn) = turn else { return serve.await };
    let served = spawn_blocking(move || {
        let _turn = turn;
        Handle::current().block_on(serve)
    });
    served.await.unwrap_or_else(|error| Status::internal(error.to_string()).into_http())
}
