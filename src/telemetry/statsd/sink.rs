//! The socket to StatsD.

use std::{
    io::{self, BufWriter, Write},
    net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, ToSocketAddrs, UdpSocket},
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use cadence::{BufferedUdpMetricSink, MetricSink, StatsdClient};

use super::Settings;

const PATIENCE: Duration = Duration::from_secs(2);
/// Fits an Ethernet frame.
const DATAGRAM: usize = 1432;

pub struct Sink {
    pub client: StatsdClient,
    stream: Option<TcpStream>,
}

impl Sink {
    pub fn open(settings: &Settings) -> io::Result<Self> {
        let mut addresses: Vec<_> =
            (settings.host.as_str(), settings.port).to_socket_addrs()?.collect();
        addresses.sort_by_key(SocketAddr::is_ipv6);
        let mut sink = Err(io::Error::other("the host has no address"));
        for address in addresses {
            sink = sink
                .or_else(|_| if settings.tcp { Self::tcp(address) } else { Self::udp(address) });
        }
        sink
    }

    fn tcp(address: SocketAddr) -> io::Result<Self> {
        let stream = TcpStream::connect_timeout(&address, PATIENCE)?;
        stream.set_write_timeout(Some(PATIENCE))?;
        let lines = Lines(BufWriter::new(stream.try_clone()?).into());
        Ok(Self { client: StatsdClient::from_sink("", lines), stream: Some(stream) })
    }

    fn udp(address: SocketAddr) -> io::Result<Self> {
        let socket = match address {
            SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?,
            SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))?,
        };
        let sink = BufferedUdpMetricSink::with_capacity(address, socket, DATAGRAM)
            .map_err(io::Error::other)?;
        Ok(Self { client: StatsdClient::from_sink("", sink), stream: None })
    }

    /// Whether it can be used again. A write to a connection that was closed would be lost unnoticed.
    /// UDP has no connection, and is opened anew so that its host is looked up again.
    pub fn is_open(&self) -> bool {
        self.stream.as_ref().is_some_and(|stream| {
            let peeked = stream.set_nonblocking(true).and_then(|()| stream.peek(&mut [0]));
            let waiting = peeked.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock);
            waiting && stream.set_nonblocking(false).is_ok()
        })
    }
}

/// cadence has no sink for TCP.
struct Lines(Mutex<BufWriter<TcpStream>>);

impl Lines {
    fn writer(&self) -> MutexGuard<'_, BufWriter<TcpStream>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl MetricSink for Lines {
    fn emit(&self, line: &str) -> io::Result<usize> {
        self.writer().write_all(format!("{line}\n").as_bytes()).map(|()| line.len())
    }

    fn flush(&self) -> io::Result<()> {
        self.writer().flush()
    }
}
