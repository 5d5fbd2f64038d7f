//! The gRPC listener: connections, their age, and the routing of methods.

mod authority;
pub mod dial;
mod direct;
mod frames;
mod health_and_reflection;

use std::{
    os::unix::fs::FileTypeExt,
    pin::Pin,
    sync::Arc,
    task::{Poll, ready},
    time::Duration,
};

use anyhow::{Context, Result};
use axum::serve::Listener;
use bytes::Bytes;
use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::UnixListener,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;
use tokio_util::{
    sync::CancellationToken,
    task::{AbortOnDropHandle, TaskTracker},
};
use tonic::service::Routes;
use tonic_health::server::HealthReporter;

use self::frames::Frames;
use super::call::Service;
use crate::{
    settings::{Grpc, GrpcAddress},
    telemetry::log::Throttle,
};

const MOST_STREAMS: u32 = 10_000;
/// After so many calls, those that wait for Redis are sent on their way. Then Redis works on the
/// first part of a burst while the rest is being read.
const CALLS_AT_ONCE: usize = 32;
const HANDSHAKE_WITHIN: Duration = Duration::from_secs(10);

pub enum Socket {
    Tcp(tokio::net::TcpListener),
    Unix(UnixListener),
}

impl Socket {
    /// Also returns the address, with the port that the system chose.
    pub fn bind(address: &GrpcAddress) -> Result<(Self, String)> {
        match address {
            GrpcAddress::Tcp(address) => {
                let listener = super::listen::bind(*address, "gRPC")?;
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
        Ok(Arc::new(Self {
            service,
            others: health_and_reflection::routes(health)?,
            settings,
            stop,
        }))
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

    async fn serve(self: Arc<Self>, stream: impl AsyncRead + AsyncWrite + Unpin) {
        let handshake = h2::server::Builder::new()
            .max_concurrent_streams(MOST_STREAMS)
            // Envoy cancels every call that times out. A burst of those must not cost the
            // connection, and with it all the calls that would have been in time.
            .max_pending_accept_reset_streams(10 * MOST_STREAMS as usize)
            .max_local_error_reset_streams(None)
            // More than all streams together, so that large calls which wait their turn stall no other.
            .initial_connection_window_size(1 << 30)
            .data_frame_budget(16 << 20)
            // Tracing headers such as `baggage` come from end users.
            .max_header_list_size(256 << 10)
            .handshake::<_, Bytes>(Frames::new(stream));
        let handshake = self.stop.run_until_cancelled(timeout(HANDSHAKE_WITHIN, handshake));
        let Some(Ok(Ok(mut connection))) = handshake.await else { return };

        // Spread, so that connections opened together do not all leave together.
        let age = self.settings.max_age.mul_f64(0.9 + 0.2 * fastrand::f64());
        // As a task, since polling one costs less than polling a timer and a token.
        let wait = |time, stop: CancellationToken| {
            AbortOnDropHandle::new(tokio::spawn(stop.run_until_cancelled_owned(sleep(time))))
        };
        let (mut deadline, mut retiring) = (wait(age, self.stop.clone()), false);
        // Calls run within their connection's task, which spares a task and a wake-up for each.
        let mut calls = FuturesUnordered::new();
        std::future::poll_fn(|cx| {
            while Pin::new(&mut deadline).poll(cx).is_ready() {
                if std::mem::replace(&mut retiring, true) {
                    return Poll::Ready(());
                }
                connection.graceful_shutdown();
                deadline = wait(self.settings.grace, CancellationToken::new());
            }
            let mut taken = 0;
            loop {
                while let Poll::Ready(Some(())) = calls.poll_next_unpin(cx) {}
                if taken >= CALLS_AT_ONCE && !calls.is_empty() {
                    cx.waker().wake_by_ref();
                    return Poll::Pending;
                }
                let Some(Ok(first)) = ready!(connection.poll_accept(cx)) else {
                    return Poll::Ready(());
                };
                let more = std::iter::from_fn(|| match connection.poll_accept(cx) {
                    Poll::Ready(Some(Ok(stream))) => Some(stream),
                    _ => None,
                });
                for (request, respond) in std::iter::once(first).chain(more).take(CALLS_AT_ONCE) {
                    taken += 1;
                    if request.uri().path() == direct::PATH {
                        calls.push(direct::call(&self.service, request, respond));
                    } else {
                        tokio::spawn(health_and_reflection::call(
                            self.others.clone(),
                            request,
                            respond,
                        ));
                    }
                }
            }
        })
        .await;
    }
}
