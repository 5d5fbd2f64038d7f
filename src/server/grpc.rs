//! The gRPC listener: connections, their age, and the routing of methods.

use std::{convert::Infallible, os::unix::fs::FileTypeExt, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use axum::serve::Listener;
use http_body_util::Either;
use hyper::{server::conn::http2, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::UnixListener,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tonic::service::Routes;
use tonic_health::{
    pb::health_server::HealthServer,
    server::{HealthReporter, HealthService},
};
use tower::ServiceExt;

use super::{authority::AnyAuthority, service::Service, unary, wire};
use crate::{
    settings::{Grpc, GrpcAddress},
    telemetry::log::Throttle,
};

const MOST_STREAMS: u32 = 10_000;
const HANDSHAKE_WITHIN: Duration = Duration::from_secs(10);
/// A connection that is silent for this long is pinged, to find peers that have vanished.
const PING_AFTER: Duration = Duration::from_secs(300);

pub enum Socket {
    Tcp(tokio::net::TcpListener),
    Unix(UnixListener),
}

impl Socket {
    /// Also returns the address, with the port that the system chose.
    pub async fn bind(address: &GrpcAddress) -> Result<(Self, String)> {
        match address {
            GrpcAddress::Tcp(address) => {
                let listener = super::bind(*address, "gRPC").await?;
                let address = listener.local_addr()?.to_string();
                Ok((Self::Tcp(listener), address))
            }
            GrpcAddress::Unix(path) => {
                let is_socket =
                    std::fs::metadata(path).is_ok_and(|found| found.file_type().is_socket());
                if is_socket && std::os::unix::net::UnixStream::connect(path).is_err() {
                    // Left by a process that was killed.
                    _ = std::fs::remove_file(path);
                }
                let listener = UnixListener::bind(path)
                    .with_context(|| format!("cannot listen for gRPC on {}", path.display()))?;
                Ok((Self::Unix(listener), path.display().to_string()))
            }
        }
    }
}

pub struct Server {
    service: Arc<Service>,
    others: Routes,
    settings: Grpc,
    stop: CancellationToken,
}

impl Server {
    pub fn new(
        service: Arc<Service>,
        health: HealthReporter,
        settings: Grpc,
        stop: CancellationToken,
    ) -> Result<Arc<Self>> {
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(wire::DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let others = Routes::new(HealthServer::new(HealthService::from_health_reporter(health)))
            .add_service(reflection().build_v1()?)
            .add_service(reflection().build_v1alpha()?);
        Ok(Arc::new(Self { service, others: others.prepare(), settings, stop }))
    }

    /// Returns once `stop` is cancelled and every connection has closed.
    pub async fn run(self: Arc<Self>, socket: Socket) {
        match socket {
            Socket::Tcp(listener) => {
                self.accept(listener, |stream| _ = stream.set_nodelay(true)).await
            }
            Socket::Unix(listener) => self.accept(listener, |_| {}).await,
        }
    }

    async fn accept<L: Listener>(self: Arc<Self>, mut listener: L, prepare: fn(&L::Io)) {
        let connections = TaskTracker::new();
        while let Some((stream, _)) = self.stop.run_until_cancelled(listener.accept()).await {
            prepare(&stream);
            connections.spawn(self.clone().secure(stream));
        }
        drop(listener);
        connections.close();
        connections.wait().await;
    }

    async fn secure(self: Arc<Self>, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
        static FAILURES: Throttle = Throttle::new(1);
        let Some(tls) = &self.settings.tls else { return self.serve(stream).await };
        let handshake = async {
            let stream =
                timeout(HANDSHAKE_WITHIN, TlsAcceptor::from(tls.config()).accept(stream)).await??;
            tls.check_client(stream.get_ref().1.peer_certificates())?;
            anyhow::Ok(stream)
        };
        match handshake.await {
            Ok(stream) => self.serve(stream).await,
            // A TCP probe, which leaves without a word.
            Err(error)
                if error.downcast_ref().map(std::io::Error::kind)
                    == Some(std::io::ErrorKind::UnexpectedEof) => {}
            Err(error) if FAILURES.allows() => {
                tracing::warn!(cause = %error, "refused a TLS connection")
            }
            Err(_) => {}
        }
    }

    async fn serve(self: Arc<Self>, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
        let this = self.clone();
        let route = service_fn(move |request: http::Request<_>| {
            let this = this.clone();
            async move {
                if request.uri().path() == unary::PATH {
                    return Ok::<_, Infallible>(
                        unary::call(&this.service, request).await.map(Either::Left),
                    );
                }
                Ok(Box::pin(this.others.clone().oneshot(request)).await?.map(Either::Right))
            }
        });
        let connection = http2::Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .keep_alive_interval(PING_AFTER)
            .auto_date_header(false)
            .max_concurrent_streams(MOST_STREAMS)
            // Envoy cancels every call that times out. A burst of those must not cost the
            // connection, and with it all the calls that would have been in time.
            .max_pending_accept_reset_streams(10 * MOST_STREAMS as usize)
            .max_local_error_reset_streams(None)
            .initial_connection_window_size(16 << 20)
            .initial_stream_window_size(256 << 10)
            // Tracing headers such as `baggage` come from end users.
            .max_header_list_size(256 << 10)
            .serve_connection(TokioIo::new(AnyAuthority::new(stream)), route);
        let mut connection = std::pin::pin!(connection);

        // Spread, so that connections opened together do not all leave together.
        let age = self.settings.max_age.mul_f64(0.9 + 0.2 * fastrand::f64());
        let retire = tokio::spawn(self.stop.clone().run_until_cancelled_owned(sleep(age)));
        tokio::select! {
            biased;
            _ = &mut connection => return,
            _ = tokio_util::task::AbortOnDropHandle::new(retire) => connection.as_mut().graceful_shutdown(),
        }
        _ = timeout(self.settings.grace, connection).await;
    }
}
