//! Answers a plain message without tonic, and exactly as tonic would.

use std::pin::pin;

use bytes::{BufMut, Bytes};
use http::{HeaderMap, HeaderValue, Response, header::CONTENT_TYPE};
use prost::Message;
use tonic::Status;

use super::{Respond, message::PREFIX, response::unless_reset};
use crate::server::{
    bounds::{Charge, Unsent},
    call::{self, Answer, Service},
    wire::RateLimitResponse,
};

/// `message` is without its prefix.
#[expect(clippy::manual_async_fn, reason = "an `async fn` would hold its arguments twice")]
pub fn call(
    service: &Service,
    message: Bytes,
    headers: HeaderMap,
    mut respond: Respond,
    charge: Charge,
) -> impl Future<Output = ()> {
    async move {
        let answer = {
            let answer = pin!(service.answer(message, &headers));
            unless_reset(answer, &mut respond).await
        };
        let (body, hold) = match answer {
            Some(Ok(Answer { response, hold })) => (Unsent::new(framed(response), charge), hold),
            Some(Err(status)) => return drop(respond.send_response(status.into_http(), true)),
            None => return,
        };
        if !hold.is_zero() {
            let held = pin!(call::hold(hold));
            if unless_reset(held, &mut respond).await.is_none() {
                return;
            }
        }
        _ = send(body, headers, respond);
    }
}

fn framed(response: RateLimitResponse) -> Bytes {
    let length = response.encoded_len();
    let mut body = Vec::with_capacity(PREFIX + length);
    body.put_u8(0);
    body.put_u32(length as u32);
    response.encode_raw(&mut body);
    body.into()
}

/// Reuses the request's `headers`, which saves allocating another map.
fn send(body: Unsent, mut headers: HeaderMap, mut respond: Respond) -> Result<(), h2::Error> {
    headers.clear();
    headers.insert(CONTENT_TYPE, const { HeaderValue::from_static("application/grpc") });
    let mut head = Response::new(());
    *head.headers_mut() = headers;
    let mut stream = respond.send_response(head, false)?;
    stream.send_data(body, false)?;
    let mut trailers = HeaderMap::with_capacity(1);
    trailers.insert(Status::GRPC_STATUS, const { HeaderValue::from_static("0") });
    stream.send_trailers(trailers)
}
