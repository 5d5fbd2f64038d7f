//! gRPC connections to other servers.

use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::TryFutureExt;
use hyper_util::rt::TokioIo;
use tonic::transport::{Channel, Endpoint};

use crate::{
    net::{self, Socket},
    tls::ClientTls,
};

/// Connects to `HOST:PORT` or `unix:PATH`.
pub async fn dial(address: &str, tls: Option<&ClientTls>) -> Result<Channel> {
    let (socket, authority) = match address.strip_prefix("unix:") {
        Some(path) => (Socket::Unix(path.strip_prefix("//").unwrap_or(path).into()), "localhost"),
        None => (Socket::Tcp(address.into()), address),
    };
    let endpoint = Endpoint::from_shared(format!("http://{authority}"))
        .ok()
        .filter(|endpoint| matches!(socket, Socket::Unix(_)) || endpoint.uri().port().is_some());
    let endpoint = endpoint.with_context(|| format!("{address:?} is not HOST:PORT"))?;
    let host = endpoint.uri().host().unwrap_or_default().trim_matches(['[', ']']);
    let tls = tls.map(|tls| tls.connector(host, &[b"h2"])).transpose()?;
    let connector =
        tower::service_fn(move |_| net::connect(socket.clone(), tls.clone()).map_ok(TokioIo::new));
    // gRPC in Go closes a connection that pings more often than every five minutes.
    let endpoint = endpoint
        .connect_timeout(Duration::from_secs(10))
        .http2_keep_alive_interval(Duration::from_secs(330));
    let channel = endpoint.connect_with_connector(connector).await;
    channel.map_err(|error| {
        anyhow::anyhow!("cannot connect to {address}: {}", anyhow::Error::from(error).root_cause())
    })
}
