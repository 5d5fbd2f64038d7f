//! gRPC framing for ShouldRateLimit. tonic serves every other method; this one is framed here
//! because tonic's layers and buffers cost as much as deciding the call does.

use std::{future::poll_fn, pin::pin, task::Poll};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use h2::{RecvStream, server::SendResponse};
use http::{HeaderMap, HeaderValue, Request, Response, header::CONTENT_TYPE};
use prost::Message;
use tokio::sync::Semaphore;
use tonic::Status;

use crate::server::{
    call::Service,
    wire::{self, MOST_BYTES, RateLimitRequest, RateLimitResponse},
};

pub const PATH: &str = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";
/// A flag for compression, then the message's length.
const PREFIX: usize = 5;
const LARGE: usize = 1 << 20;
/// Large messages wait their turn, each for a permit a MiB, so that memory stays bounded.
static LARGE_MIB: Semaphore = Semaphore::const_new(2 * MOST_BYTES / LARGE);

pub fn call(
    service: &Service,
    request: Request<RecvStream>,
    mut respond: SendResponse<Bytes>,
) -> impl Future<Output = ()> {
    let (http::request::Parts { headers, .. }, mut body) = request.into_parts();
    async move {
        let Ok(request) = read(&mut body).await else { return };
        let answer = {
            let mut answer = pin!(service.answer(request, &headers));
            // A call that has been cancelled is dropped, so held calls cannot outnumber streams.
            let unless_reset = poll_fn(|cx| match answer.as_mut().poll(cx) {
                Poll::Pending => respond.poll_reset(cx).map(|_| None),
                ready => ready.map(Some),
            });
            unless_reset.await
        };
        _ = match answer {
            Some(Ok(answer)) => send(&answer, headers, respond),
            Some(Err(status)) => respond.send_response(status.into_http(), true).map(drop),
            None => Ok(()),
        };
    }
}

/// Reuses the request's `headers`, which saves allocating another map.
fn send(
    answer: &RateLimitResponse,
    mut headers: HeaderMap,
    mut respond: SendResponse<Bytes>,
) -> Result<(), h2::Error> {
    let length = answer.encoded_len();
    let mut message = Vec::with_capacity(PREFIX + length);
    message.put_u8(0);
    message.put_u32(length as u32);
    answer.encode_raw(&mut message);

    headers.clear();
    headers.insert(CONTENT_TYPE, const { HeaderValue::from_static("application/grpc") });
    let mut head = Response::new(());
    *head.headers_mut() = headers;
    let mut stream = respond.send_response(head, false)?;
    stream.send_data(message.into(), false)?;
    let mut trailers = HeaderMap::with_capacity(1);
    trailers.insert(Status::GRPC_STATUS, const { HeaderValue::from_static("0") });
    stream.send_trailers(trailers)
}

/// The outer error means that the caller has gone; the inner one is for the caller.
async fn read(body: &mut RecvStream) -> Result<Result<RateLimitRequest, Status>, h2::Error> {
    let mut received = Bytes::new();
    let length = loop {
        match next_data(body).await? {
            Some(data) if received.is_empty() => received = data,
            Some(data) => received = [received, data].concat().into(),
            None => return Ok(Err(Status::invalid_argument("the call has no message"))),
        }
        if received.len() >= PREFIX {
            if received.get_u8() != 0 {
                return Ok(Err(Status::unimplemented("compressed messages are not supported")));
            }
            break received.get_u32() as usize;
        }
    };
    if length > MOST_BYTES {
        return Ok(Err(Status::resource_exhausted(format!(
            "the message is larger than {} MiB",
            MOST_BYTES >> 20
        ))));
    }
    // Answering before the stream has ended would reset it.
    if !body.is_end_stream() {
        received = Box::pin(read_rest(body, received, length)).await?;
    }
    Ok(match received.len() == length {
        true => wire::decode(received),
        false => Err(Status::invalid_argument("the call does not hold exactly one message")),
    })
}

async fn read_rest(body: &mut RecvStream, start: Bytes, length: usize) -> Result<Bytes, h2::Error> {
    let _turn = LARGE_MIB.acquire_many((length / LARGE) as u32).await;
    let mut message = BytesMut::from(&start[..]);
    while message.len() <= length
        && let Some(data) = next_data(body).await?
    {
        message.extend_from_slice(&data);
    }
    Ok(message.freeze())
}

/// Also lets the caller send as much again.
pub async fn next_data(body: &mut RecvStream) -> Result<Option<Bytes>, h2::Error> {
    let data = body.data().await.transpose()?;
    body.flow_control().release_capacity(data.as_ref().map_or(0, Bytes::len))?;
    Ok(data)
}
