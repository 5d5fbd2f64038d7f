//! Opening a port.

use std::net::{Ipv6Addr, SocketAddr};

use anyhow::{Context, Result};
use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;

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
