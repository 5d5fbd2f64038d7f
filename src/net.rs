//! Connections to other servers, whatever is then spoken on them.

use std::{io, path::PathBuf};

use rustls::pki_types::ServerName;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpStream, UnixStream},
};
use tokio_rustls::TlsConnector;
use tokio_util::either::Either;

#[derive(Clone)]
pub enum Socket {
    /// `HOST:PORT`
    Tcp(String),
    Unix(PathBuf),
}

/// How to set up TLS, and the name to ask for.
pub type Handshake = (TlsConnector, ServerName<'static>);

pub async fn connect(
    socket: Socket,
    tls: Option<Handshake>,
) -> io::Result<impl AsyncRead + AsyncWrite + Send + Unpin> {
    let stream = match socket {
        Socket::Unix(path) => Either::Left(UnixStream::connect(path).await?),
        Socket::Tcp(address) => {
            let stream = TcpStream::connect(address).await?;
            stream.set_nodelay(true)?;
            Either::Right(stream)
        }
    };
    Ok(match tls {
        Some((connector, name)) => Either::Left(connector.connect(name, stream).await?),
        None => Either::Right(stream),
    })
}
