//! One call of ShouldRateLimit, from its stream to its answer.
//!
//! tonic serves it, unless its message is plain: small, whole and uncompressed. Nearly all are, and
//! tonic's layers and buffers cost as much as deciding does, so those are framed directly.

use std::{pin::pin, sync::Arc};

use futures_util::future::Either;
use h2::RecvStream;
use http::HeaderMap;

use super::{
    Respond, direct,
    message::{PREFIX, Reader, Unread},
    response::{self, unless_reset},
    through_tonic,
};
use crate::server::{bounds::Charge, call::Service};

pub const PATH: &str = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";

/// The future is moved about for each call, so all that is rare stays out of it, in a box.
pub fn call(
    service: &Arc<Service>,
    headers: HeaderMap,
    stream: RecvStream,
    respond: Respond,
    mut charge: Charge,
) -> impl Future<Output = ()> {
    let mut reader = Reader::new(stream);
    match reader.plain_now(&mut charge) {
        Some(message) => Either::Left(direct::call(service, message, headers, respond, charge)),
        None => Either::Right(Box::pin(read_and_answer(service, headers, reader, respond, charge))),
    }
}

async fn read_and_answer(
    service: &Arc<Service>,
    headers: HeaderMap,
    reader: Reader,
    mut respond: Respond,
    mut charge: Charge,
) {
    match reader.read(&mut charge, &service.bounds).await {
        Ok(message) if message.is_plain() => {
            direct::call(service, message.body.slice(PREFIX..), headers, respond, charge).await;
        }
        Ok(message) => {
            let answer = {
                let answer = pin!(through_tonic::answer(service, message, headers, &mut charge));
                unless_reset(answer, &mut respond).await
            };
            if let Some(answer) = answer {
                response::send(answer, respond, &charge, None).await;
            }
        }
        Err(Unread::Refused(status)) => {
            service.refuse(&status);
            _ = respond.send_response(status.into_http(), true);
        }
        Err(Unread::CallerLeft) => {}
    }
}
