//! Opening a port, and taking in its connections.

use std::{
    io,
    net::{Ipv6Addr, SocketAddr},
    time::Duration,
};

use anyhow::{Context, Result};
use rustix::{
    io::Errno,
    process::{Resource, Rlimit, getrlimit, setrlimit},
};
use socket2::{Domain, Socket, Type};
use tokio::{
    net::{TcpListener, TcpStream},
    time::sleep,
};
use tokio_util::task::TaskTracker;

use super::bounds::{Bounds, Charge};
use crate::telemetry::log::Throttle;

/// Open files that clients cannot take: for Redis, rule files and the like.
const OWN_FILES: u64 = 256;
const PAUSE_AFTER_AN_ERROR: Duration = Duration::from_millis(10);

/// Raises the open-file limit as far as it goes, and returns how many connections that allows.
pub fn most_connections() -> usize {
    let hard = getrlimit(Resource::Nofile).maximum;
    if let Err(cause) = setrlimit(Resource::Nofile, Rlimit { current: hard, maximum: hard }) {
        tracing::warn!(%cause, "cannot raise the open-file limit");
    }
    let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    (files - OWN_FILES.min(files / 2)).try_into().unwrap_or(usize::MAX)
}

pub async fn next_tcp(listener: &TcpListener) -> io::Result<TcpStream> {
    let (stream, _) = listener.accept().await?;
    _ = stream.set_nodelay(true);
    Ok(stream)
}

/// Gives each connection that `next` accepts a task in `tasks`, until the server stops.
pub async fn accept<Stream, Next, Serving>(
    bounds: &Bounds,
    tasks: &TaskTracker,
    next: impl Fn() -> Next,
    serve: impl Fn(Stream, Charge) -> Serving,
) where
    Next: Future<Output = io::Result<Stream>>,
    Serving: Future<Output = ()> + Send + 'static,
{
    static WARNINGS: Throttle = Throttle::new(1);
    while let Some(accepted) = bounds.stop.run_until_cancelled(next()).await {
        match accepted {
            Ok(stream) => {
                bounds.clients.admit(|charge| tasks.spawn(serve(stream, charge)).abort_handle())
            }
            // The client has left already.
            Err(cause) if cause.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(cause) => {
                if WARNINGS.allows() {
                    tracing::warn!(%cause, "cannot accept a connection");
                }
                if Errno::from_io_error(&cause) == Some(Errno::MFILE) {
                    bounds.clients.shed_one("the open-file limit; raise it");
                }
                sleep(PAUSE_AFTER_AN_ERROR).await;
            }
        }
    }
}

pub fn bind(address: SocketAddr, purpose: &str) -> Result<TcpListener> {
    let listen = |address: SocketAddr| {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        socket.set_nonblocking(true)?;
        socket.set_reuse_address(true)?;
        // Inherited by each connection, so that one whose peer has vanished is closed.
        socket.set_keepalive(true)?;
        socket.bind(&address.into())?;
        // A whole fleet of Envoys may reconnect at once.
        socket.listen(4096)?;
        TcpListener::from_std(socket.into())
    };
    // As in Go, 0.0.0.0 includes IPv6 where the machine has it.
    let both = address
        .ip()
        .is_unspecified()
        .then(|| listen((Ipv6Addr::UNSPECIFIED, address.port()).into()).ok());
    both.flatten()
        .map_or_else(|| listen(address), Ok)
        .with_context(|| format!("cannot listen for {purpose} on {address}"))
}
