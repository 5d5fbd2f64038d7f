//! A TCP proxy that can delay or swallow traffic, as a network does.

use std::time::{Duration, Instant};

use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::{mpsc, watch},
    task::spawn_blocking,
};
use tokio_util::task::AbortOnDropHandle;

use super::{client::RUNTIME, process::free_port};

#[derive(Clone, Copy, Default)]
struct Network {
    target: u16,
    cut: bool,
    /// How often every connection has been closed.
    snaps: usize,
    one_way: Duration,
}

pub struct Proxy {
    pub port: u16,
    network: watch::Sender<Network>,
    _task: AbortOnDropHandle<()>,
}

impl Proxy {
    pub fn to(target: u16) -> Self {
        Self::on("127.0.0.1", free_port(), target)
    }

    /// `host` is an address of the loopback network.
    pub fn on(host: &str, port: u16, target: u16) -> Self {
        let network = watch::Sender::new(Network { target, ..Network::default() });
        let listener = RUNTIME.block_on(TcpListener::bind((host, port))).unwrap();
        let state = network.subscribe();
        let task = RUNTIME.spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(relay(client, state.clone()));
            }
        });
        Self { port, network, _task: AbortOnDropHandle::new(task) }
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// From now on nothing passes, and no connection is closed.
    pub fn cut(&self) {
        self.network.send_modify(|network| network.cut = true);
    }

    /// New connections work again. Those that were cut stay silent.
    pub fn heal(&self) {
        self.network.send_modify(|network| network.cut = false);
    }

    /// Closes every connection, and loses what is on its way.
    pub fn snap(&self) {
        self.network.send_modify(|network| network.snaps += 1);
    }

    /// New connections go to this port.
    pub fn lead_to(&self, target: u16) {
        self.network.send_modify(|network| network.target = target);
    }

    /// Makes a round trip take at least so many milliseconds.
    pub fn delay(&self, millis: u64) {
        self.network.send_modify(|network| network.one_way = Duration::from_millis(millis) / 2);
    }
}

async fn relay(mut client: TcpStream, network: watch::Receiver<Network>) -> std::io::Result<()> {
    let Network { target, snaps, .. } = *network.borrow();
    let mut server = TcpStream::connect(("127.0.0.1", target)).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
    let (mut cuts, mut closings) = (network.clone(), network.clone());
    tokio::select! {
        biased;
        _ = cuts.wait_for(|network| network.cut) => {}
        _ = closings.wait_for(|network| network.snaps > snaps) => return Ok(()),
        ended = forward(from_client, to_server, &network) => return ended,
        ended = forward(from_server, to_client, &network) => return ended,
    }
    tokio::io::copy(&mut client, &mut tokio::io::sink()).await.map(drop)
}

/// Goes on reading while earlier bytes are on their way.
async fn forward(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    network: &watch::Receiver<Network>,
) -> std::io::Result<()> {
    let (wire, mut arrivals) = mpsc::unbounded_channel();
    let read = async move {
        let mut buffer = vec![0; 16 << 10];
        while let count @ 1.. = from.read(&mut buffer).await? {
            _ = wire.send((Instant::now() + network.borrow().one_way, buffer[..count].to_vec()));
        }
        Ok(())
    };
    let write = async {
        while let Some((due, bytes)) = arrivals.recv().await {
            // Tokio's timers are up to two milliseconds late.
            if due > Instant::now() {
                let wait =
                    move || std::thread::sleep(due.saturating_duration_since(Instant::now()));
                spawn_blocking(wait).await?;
            }
            to.write_all(&bytes).await?;
        }
        Ok(())
    };
    tokio::try_join!(read, write).map(drop)
}
