//! gRPC connections to other servers.

use std::time::Duration;

use anyhow::{Context, Result};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpStream, UnixStream};
use tokio_util::either::Either;
use tonic::transport::{Channel, Endpoint};

use crate::tls::ClientTls;

/// Connects to `HOST:PORT` or `unix:PATH`.
pub async fn dial(address: &str, tls: Option<&ClientTls>) -> Result<Channel> {
    let socket = address
        .strip_prefix("unix:")
        .map(|path| path.strip_prefix("//").unwrap_or(path).to_owned());
    let authority = if socket.is_some() { "localhost" } else { address };
    let endpoint = Endpoint::from_shared(format!("http://{authority}"))
        .ok()
        .filter(|endpoint| socket.is_some() || endpoint.uri().port().is_some());
    let endpoint = endpoint.with_context(|| format!("{address:?} is not HOST:PORT"))?;
    let host = endpoint.uri().host().unwrap_or_default().trim_matches(['[', ']']);
    let tls = tls.map(|tls| tls.connector(host, &[b"h2"]));
    let target = (address.to_owned(), socket, tls.transpose()?);
    let connector = tower::service_fn(move |_| {
        let (address, socket, tls) = target.clone();
        async move {
            let stream = match socket {
                Some(path) => Either::Left(UnixStream::connect(path).await?),
                None => Either::Right(
                    TcpStream::connect(address)
                        .await
                        .inspect(|stream| _ = stream.set_nodelay(true))?,
                ),
            };
            std::io::Result::Ok(TokioIo::new(match tls {
                Some((connector, name)) => Either::Left(connector.connect(name, stream).await?),
                None => Either::Right(stream),
            }))
        }
    });
    // gRPC in Go closes a connection that pings more often than every five minutes.
    let endpoint = endpoint
        .connect_timeout(Duration::from_secs(10))
        .http2_keep_alive_interval(Duration::from_secs(330));
    let channel = endpoint.connect_with_connector(connector).await;
    channel.map_err(|error| {
        anyhow::anyhow!("cannot connect to {address}: {}", anyhow::Error::from(error).root_cause())
    })
}
