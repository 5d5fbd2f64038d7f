//! Stands between fred and a proxy that fred cannot talk to directly.
//!
//! fred opens every connection with `CLIENT ID` and `INFO server`, and twemproxy hangs up on either.
//! fred itself hangs up at CLUSTERDOWN, which a proxy may say of only a few keys. It has no setting
//! against these. So it is pointed at a port on loopback, which answers the greeting, and from then
//! on passes bytes with that one word masked.

use std::{
    io,
    net::{Ipv4Addr, SocketAddr},
};

use ring::rand::{SystemRandom, generate};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, copy, split},
    net::{TcpListener, TcpStream},
};
use tokio_util::task::AbortOnDropHandle;

/// No command of the greeting is longer.
const LONGEST_COMMAND: usize = 128;
const CLUSTERDOWN: &str = "-CLUSTERDOWN";
/// Of the same length, so that even a value which holds the word keeps its framing.
const MASKED: &str = "-clusterdown";

/// The text of an error as the server sent it.
pub fn unmasked(error: &str) -> String {
    match error.strip_prefix(&MASKED[1..]) {
        Some(rest) => [&CLUSTERDOWN[1..], rest].concat(),
        None => error.into(),
    }
}

/// Serves one connection, until it is dropped.
pub struct Relay {
    pub address: SocketAddr,
    /// What fred must log in with, so that no other local process can use the way to the server.
    pub password: String,
    _task: AbortOnDropHandle<io::Result<()>>,
}

impl Relay {
    pub async fn to(
        server: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    ) -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let address = listener.local_addr()?;
        let random = generate(&SystemRandom::new()).map_err(|_| io::ErrorKind::Unsupported)?;
        let password = format!("{:032x}", u128::from_le_bytes(random.expose()));
        let expected = password.clone();
        let task = tokio::spawn(async move {
            let (mut fred, _) = listener.accept().await?;
            drop(listener);
            fred.set_nodelay(true)?;
            for last_word in [expected.as_str(), "ID", "server"] {
                answer(&mut fred, last_word).await?;
            }
            let ((mut from_fred, to_fred), (from_server, mut to_server)) =
                (fred.split(), split(server));
            tokio::select! {
                ended = copy(&mut from_fred, &mut to_server) => ended.map(drop),
                ended = pass_replies(from_server, to_fred) => ended,
            }
        });
        Ok(Self { address, password, _task: AbortOnDropHandle::new(task) })
    }
}

/// Says OK to one command, which must end in `last_word`.
async fn answer(fred: &mut TcpStream, last_word: &str) -> io::Result<()> {
    let (ending, mut command) = (format!("\r\n{last_word}\r\n"), Vec::new());
    while !command.ends_with(ending.as_bytes()) {
        if command.len() > LONGEST_COMMAND || fred.read_buf(&mut command).await? == 0 {
            return Err(io::ErrorKind::InvalidData.into());
        }
    }
    fred.write_all(b"+OK\r\n").await
}

/// Passes on whole lines, as every reply ends one.
async fn pass_replies(
    mut server: impl AsyncRead + Unpin,
    mut fred: impl AsyncWrite + Unpin,
) -> io::Result<()> {
    let mut replies = Vec::with_capacity(16 << 10);
    while server.read_buf(&mut replies).await? > 0 {
        let whole = memchr::memrchr(b'\n', &replies).map_or(0, |last| last + 1);
        for line in replies[..whole].split_inclusive_mut(|&byte| byte == b'\n') {
            if line.starts_with(CLUSTERDOWN.as_bytes()) {
                line[..MASKED.len()].copy_from_slice(MASKED.as_bytes());
            }
        }
        fred.write_all(&replies[..whole]).await?;
        replies.drain(..whole);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn nothing_reaches_the_server_without_the_password() {
        let (near, mut server) = tokio::io::duplex(1024);
        let relay = Relay::to(near).await.unwrap();
        let mut stranger = TcpStream::connect(relay.address).await.unwrap();
        let commands = "AUTH\r\nguess\r\nCLIENT\r\nID\r\nINFO\r\nserver\r\n".repeat(4);
        stranger.write_all(commands.as_bytes()).await.unwrap();
        assert_eq!(server.read_to_end(&mut Vec::new()).await.unwrap(), 0);
    }
}
