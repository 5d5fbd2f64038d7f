//! The gRPC methods for health and reflection, which tonic's own services answer.

use std::{future::pending, sync::Arc};

use anyhow::Result;
use bytes::Bytes;
use h2::RecvStream;
use http::Request;
use http_body::Frame;
use http_body_util::StreamBody;
use tokio::sync::mpsc;
use tonic::{
    Status,
    codec::CompressionEncoding::{Deflate, Gzip},
    service::Routes,
};
use tonic_health::{
    pb::health_server::HealthServer,
    server::{HealthReporter, HealthService},
};
use tower::ServiceExt;

use super::{Respond, response};
use crate::server::{
    bounds::{Bounds, Charge, PATIENCE},
    call::Service,
    wire,
};

/// Their requests hold a name.
const MOST_BYTES: usize = 4096;
/// tonic's buffers and tasks for a call.
const BYTES_OF_A_CALL: usize = 24 << 10;
const MOST_FRAMES_UNREAD: usize = 256;

pub fn routes(health: HealthReporter) -> Result<Routes> {
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(wire::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    // These servers have the same methods, but no trait in common.
    macro_rules! bounded {
        ($server:expr) => {
            $server
                .max_decoding_message_size(MOST_BYTES)
                .accept_compressed(Gzip)
                .accept_compressed(Deflate)
        };
    }
    let routes =
        Routes::new(bounded!(HealthServer::new(HealthService::from_health_reporter(health))))
            .add_service(bounded!(reflection().build_v1()?))
            .add_service(bounded!(reflection().build_v1alpha()?));
    Ok(routes.prepare())
}

pub async fn call(
    routes: Routes,
    service: Arc<Service>,
    request: Request<RecvStream>,
    respond: Respond,
    mut charge: Charge,
) {
    charge.add(BYTES_OF_A_CALL);
    let (head, stream) = request.into_parts();
    let (frames, mut unread) = mpsc::channel(MOST_FRAMES_UNREAD);
    let body = StreamBody::new(futures_util::stream::poll_fn(move |cx| unread.poll_recv(cx)));
    let answer = async {
        let Ok(response) = routes.oneshot(Request::from_parts(head, body)).await;
        response::send(response, respond, &charge, Some(&service.bounds.stop)).await;
    };
    let mut received = charge.another(0);
    let receive = async {
        if let Err(status) = receive(stream, &frames, &mut received, &service.bounds).await {
            _ = frames.send(Err(status)).await;
        }
        drop(frames);
        pending().await
    };
    tokio::select! {
        () = answer => {}
        () = receive => {}
    }
}

/// Copies each frame as it comes, since it would keep its connection's whole buffer alive. The client
/// is given no more window, so this ends at 64 KiB.
async fn receive(
    mut stream: RecvStream,
    frames: &mpsc::Sender<Result<Frame<Bytes>, Status>>,
    charge: &mut Charge,
    bounds: &Bounds,
) -> Result<(), Status> {
    let copy = async {
        while let Some(data) = stream.data().await {
            let data = data.map_err(|error| Status::cancelled(error.to_string()))?;
            charge.add(data.len());
            let queued = frames.try_send(Ok(Frame::data(Bytes::copy_from_slice(&data))));
            queued.map_err(|_| Status::resource_exhausted("too many requests at once"))?;
        }
        Ok(())
    };
    tokio::select! {
        copied = copy => copied,
        () = bounds.deadline(PATIENCE) => Err(Status::deadline_exceeded("the request did not end in time")),
    }
}
