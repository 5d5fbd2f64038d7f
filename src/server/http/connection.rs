//! The connections of an HTTP port.

use std::{convert::Infallible, pin::pin, sync::Arc};

use axum::Router;
use http_body_util::BodyExt;
use hyper::{Request, body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{
    io::AsyncWriteExt,
    net::{TcpListener, TcpStream},
    time::{sleep, timeout},
};
use tokio_util::task::TaskTracker;
use tower::ServiceExt;

use crate::server::{
    bounds::{Charge, LAST_CHANCE, MustRead, PATIENCE, Unsent},
    call::Service,
    listen,
};

/// The most that a request's head may take.
const BUFFER: usize = 64 << 10;

/// A route finds its request's [`Charge`] among the extensions, in an `Arc`.
pub async fn serve(
    listener: TcpListener,
    routes: Router,
    service: Arc<Service>,
    tasks: TaskTracker,
) {
    let serve = |stream, charge| connection(stream, charge, routes.clone(), service.clone());
    listen::accept(&service.bounds, &tasks, || listen::next_tcp(&listener), serve).await;
}

async fn connection(mut stream: TcpStream, mut own: Charge, routes: Router, service: Arc<Service>) {
    own.add(2 * BUFFER);
    let answer = service_fn(|mut request: Request<Incoming>| {
        let (charge, routes) = (Arc::new(own.another(0)), routes.clone());
        request.extensions_mut().insert(charge.clone());
        async move {
            let Ok(response) = routes.oneshot(request).await;
            let charged = move |frame: http_body::Frame<_>| {
                frame.map_data(|data| Unsent::new(data, charge.another(0)))
            };
            Ok::<_, Infallible>(response.map(|body| body.map_frame(charged)))
        }
    });
    {
        let mut connection = pin!(
            http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(PATIENCE)
                .max_buf_size(BUFFER)
                .serve_connection(TokioIo::new(MustRead::new(&mut stream)), answer)
        );
        if service.bounds.stop.run_until_cancelled(connection.as_mut()).await.is_none() {
            connection.as_mut().graceful_shutdown();
            // hyper would wait for the rest of a head that has begun.
            let no_request = async {
                sleep(LAST_CHANCE).await;
                while own.count() > 1 {
                    sleep(LAST_CHANCE).await;
                }
            };
            tokio::select! {
                _ = connection => {}
                () = no_request => {}
            }
        }
    }
    // Closing with input unread resets the connection, and its client would not see why it was refused.
    _ = stream.shutdown().await;
    _ = timeout(LAST_CHANCE, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
}
