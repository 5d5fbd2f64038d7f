//! The gRPC transport. This file listens and sets up TLS; `connection.rs` takes it from there.

mod authority;
mod codec;
mod connection;
pub mod dial;
mod direct;
mod frames;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod health_and_reflection;
mod message;
mod response;
mod should_rate_limit;
mod through_tonic;

use std::{os::unix::fs::FileTypeExt, sync::Arc};

use anyhow::{Context, Result, bail};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::UnixListener,
};
use tokio_rustls::TlsAcceptor;
use tokio_util::task::TaskTracker;
use tonic::service::Routes;
use tonic_health::server::HealthReporter;

use super::{
    bounds::{Charge, PATIENCE, Unsent},
    call::Service,
    listen,
};
use crate::{
    settings::{Grpc, GrpcAddress},
    telemetry::log::Throttle,
};

/// What an idle connection takes, and what TLS adds.
const BYTES_OF_A_CONNECTION: usize = 48 << 10;
const BYTES_OF_TLS: usize = 24 << 10;

pub enum Socket {
    Tcp(tokio::net::TcpListener),
    Unix(UnixListener),
}

impl Socket {
    /// Also returns the address, with the port that the system chose.
    pub fn bind(address: &GrpcAddress) -> Result<(Self, String)> {
        match address {
            GrpcAddress::Tcp(address) => {
                let listener = listen::bind(*address, "gRPC")?;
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

type Respond = h2::server::SendResponse<Unsent>;

pub struct Server {
    service: Arc<Service>,
    health_and_reflection: Routes,
    settings: Grpc,
}

impl Server {
    pub fn new(service: Arc<Service>, health: HealthReporter, settings: Grpc) -> Result<Arc<Self>> {
        let health_and_reflection = health_and_reflection::routes(health)?;
        Ok(Arc::new(Self { service, health_and_reflection, settings }))
    }

    /// Returns when the server stops. Each connection is a task in `tasks`.
    pub async fn run(self: Arc<Self>, socket: Socket, tasks: TaskTracker) {
        let bounds = &self.service.bounds;
        match &socket {
            Socket::Tcp(listener) => {
                let serve = |stream, charge| self.clone().secure(stream, charge);
                listen::accept(bounds, &tasks, || listen::next_tcp(listener), serve).await;
            }
            Socket::Unix(listener) => {
                let serve = |(stream, _), charge| self.clone().secure(stream, charge);
                listen::accept(bounds, &tasks, || listener.accept(), serve).await;
            }
        }
    }

    async fn secure(
        self: Arc<Self>,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        mut charge: Charge,
    ) {
        static FAILURES: Throttle = Throttle::new(1);
        charge.add(BYTES_OF_A_CONNECTION);
        let Some(tls) = &self.settings.tls else {
            return Box::pin(self.serve(stream, charge)).await;
        };
        charge.add(BYTES_OF_TLS);
        let handshake = async {
            let stream = tokio::select! {
                stream = TlsAcceptor::from(tls.config()).accept(stream) => stream?,
                () = self.service.bounds.deadline(PATIENCE) => bail!("the handshake took too long"),
            };
            tls.check_client(stream.get_ref().1.peer_certificates())?;
            anyhow::Ok(stream)
        };
        match Box::pin(handshake).await {
            Ok(stream) => Box::pin(self.serve(stream, charge)).await,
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
}
