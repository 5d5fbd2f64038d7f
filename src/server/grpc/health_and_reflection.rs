//! The gRPC methods that tonic serves: health and reflection.

use std::future::poll_fn;

use anyhow::Result;
use bytes::Bytes;
use h2::{RecvStream, server::SendResponse};
use http::{Request, Response};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tonic::service::Routes;
use tonic_health::{
    pb::health_server::HealthServer,
    server::{HealthReporter, HealthService},
};
use tower::ServiceExt;

use super::direct::next_data;
use crate::server::wire;

pub fn routes(health: HealthReporter) -> Result<Routes> {
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(wire::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let routes = Routes::new(HealthServer::new(HealthService::from_health_reporter(health)))
        .add_service(reflection().build_v1()?)
        .add_service(reflection().build_v1alpha()?);
    Ok(routes.prepare())
}

/// Returns early, with `None`, if the caller has gone.
pub async fn call(
    routes: Routes,
    request: Request<RecvStream>,
    mut respond: SendResponse<Bytes>,
) -> Option<()> {
    let request = request.map(|body| {
        StreamBody::new(futures_util::stream::unfold(body, async |mut body| {
            Some((next_data(&mut body).await.transpose()?.map(Frame::data), body))
        }))
    });
    let Ok(response) = routes.oneshot(request).await;
    let (head, mut body) = response.into_parts();
    let failed = head.headers.contains_key("grpc-status");
    let mut stream =
        respond.send_response(Response::from_parts(head, ()), failed).ok().filter(|_| !failed)?;
    loop {
        let frame = tokio::select! {
            frame = body.frame() => frame?.ok()?,
            _ = poll_fn(|cx| stream.poll_reset(cx)) => return None,
        };
        let data = match frame.into_data() {
            Ok(data) => data,
            Err(frame) => return stream.send_trailers(frame.into_trailers().ok()?).ok(),
        };
        // h2 would buffer without end for a caller that does not read.
        stream.reserve_capacity(1);
        while stream.capacity() == 0 {
            poll_fn(|cx| stream.poll_capacity(cx)).await?.ok()?;
        }
        stream.send_data(data, false).ok()?;
    }
}
