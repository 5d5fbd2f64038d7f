//! Gets fred past a server that hangs up on its greeting.
//!
//! fred opens every connection with `CLIENT ID` and `INFO server`, and has no setting against that.
//! twemproxy closes the connection on either. So fred is pointed at a port on loopback, which answers
//! the greeting and from then on only passes bytes.

use std::{
    io,
    net::{Ipv4Addr, SocketAddr},
};

use ring::rand::{SystemRandom, generate};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, copy_bidirectional},
    net::{TcpListener, TcpStream},
};
use tokio_util::task::AbortOnDropHandle;

/// No command of the greeting is longer.
const LONGEST_COMMAND: usize = 128;

/// Serves one connection, until it is dropped.
pub struct Relay {
    pub address: SocketAddr,
    /// What fred must log in with, so that no other local process can use the way to the server.
    pub password: String,
    _task: AbortOnDropHandle<io::Result<()>>,
}

impl Relay {
    pub async fn to(
        mut server: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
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
            copy_bidirectional(&mut fred, &mut server).await.map(drop)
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
