//! gRPC framing for ShouldRateLimit. tonic serves every other method; this one is framed here
//! because tonic's generic streams and 8 KiB buffers cost more than deciding the call does.

use std::{
    convert::Infallible,
    pin::Pin,
    sync::LazyLock,
    task::{Context, Poll},
};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response, header::CONTENT_TYPE};
use http_body::{Body, Frame};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use prost::Message;
use tokio::sync::Semaphore;
use tonic::Status;

use super::{
    service::Service,
    wire::{self, MOST_BYTES, RateLimitRequest},
};

pub const PATH: &str = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";
/// A flag for compression, then the message's length.
const PREFIX: usize = 5;
const LARGE: usize = 1 << 20;
/// Large messages wait their turn, each for a permit a MiB, so that memory stays bounded.
static LARGE_MIB: Semaphore = Semaphore::const_new(2 * MOST_BYTES / LARGE);

pub async fn call(service: &Service, request: Request<Incoming>) -> Response<Reply> {
    let (head, body) = request.into_parts();
    let answer = match service.answer(read(body).await, &head.headers).await {
        Ok(answer) => answer,
        Err(status) => return status.into_http(),
    };
    let length = answer.encoded_len();
    let mut message = Vec::with_capacity(PREFIX + length);
    message.put_u8(0);
    message.put_u32(length as u32);
    answer.encode_raw(&mut message);
    // Reusing the request's map saves allocating another.
    let mut headers = head.headers;
    headers.clear();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    let mut response = Response::new(Reply::Message(message.into()));
    *response.headers_mut() = headers;
    response
}

async fn read(mut body: Incoming) -> Result<RateLimitRequest, Status> {
    let mut received = next(&mut body).await?;
    while received.len() < PREFIX {
        received = [received, next(&mut body).await?].concat().into();
    }
    let (compressed, length) = (received.get_u8() != 0, received.get_u32() as usize);
    if compressed {
        return Err(Status::unimplemented("compressed messages are not supported"));
    } else if length > MOST_BYTES {
        return Err(Status::resource_exhausted(format!(
            "the message is larger than {} MiB",
            MOST_BYTES >> 20
        )));
    }
    if received.len() < length {
        received = Box::pin(read_rest(&mut body, received, length)).await?;
    }
    // Answering before the stream has ended would reset it.
    while let Some(Ok(frame)) = body.frame().await {
        if frame.data_ref().is_some_and(|data| !data.is_empty()) {
            return Err(Status::invalid_argument("the call has more than one message"));
        }
    }
    received.truncate(length);
    wire::decode(received)
}

async fn read_rest(body: &mut Incoming, start: Bytes, length: usize) -> Result<Bytes, Status> {
    let _turn = LARGE_MIB.acquire_many((length / LARGE) as u32).await;
    let mut message = BytesMut::from(&start[..]);
    while message.len() < length {
        message.extend_from_slice(&next(body).await?);
    }
    Ok(message.freeze())
}

async fn next(body: &mut Incoming) -> Result<Bytes, Status> {
    let data = body.frame().await.and_then(|frame| frame.ok()?.into_data().ok());
    data.ok_or_else(|| Status::invalid_argument("the call ended before its message did"))
}

/// A message, then the trailers that say OK.
#[derive(Default)]
pub enum Reply {
    Message(Bytes),
    Trailers,
    #[default]
    Done,
}

impl Body for Reply {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        static STATUS: LazyLock<HeaderName> =
            LazyLock::new(|| HeaderName::from_static("grpc-status"));
        let frame = match std::mem::take(&mut *self) {
            Self::Message(message) => {
                *self = Self::Trailers;
                Frame::data(message)
            }
            Self::Trailers => Frame::trailers(HeaderMap::from_iter([(
                STATUS.clone(),
                HeaderValue::from_static("0"),
            )])),
            Self::Done => return Poll::Ready(None),
        };
        Poll::Ready(Some(Ok(frame)))
    }

    fn is_end_stream(&self) -> bool {
        matches!(self, Self::Done)
    }
}
