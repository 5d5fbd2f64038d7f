//! A TCP proxy that can swallow traffic, as a broken network does.

use tokio::{
    net::{TcpListener, TcpStream},
    sync::watch,
};
use tokio_util::task::AbortOnDropHandle;

use super::{client::RUNTIME, process::free_port};

pub struct Proxy {
    pub port: u16,
    cut: watch::Sender<bool>,
    _task: AbortOnDropHandle<()>,
}

impl Proxy {
    pub fn to(target: u16) -> Self {
        let (port, cut) = (free_port(), watch::Sender::new(false));
        let listener = RUNTIME.block_on(TcpListener::bind(("127.0.0.1", port))).unwrap();
        let state = cut.subscribe();
        let task = RUNTIME.spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(relay(client, target, state.clone()));
            }
        });
        Self { port, cut, _task: AbortOnDropHandle::new(task) }
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// From now on nothing passes, and no connection is closed.
    pub fn cut(&self) {
        self.cut.send_replace(true);
    }

    /// New connections work again. Those that were cut stay silent.
    pub fn heal(&self) {
        self.cut.send_replace(false);
    }
}

async fn relay(
    mut client: TcpStream,
    target: u16,
    mut cut: watch::Receiver<bool>,
) -> std::io::Result<()> {
    let mut server = TcpStream::connect(("127.0.0.1", target)).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    tokio::select! {
        biased;
        _ = cut.wait_for(|cut| *cut) => {}
        _ = tokio::io::copy_bidirectional(&mut client, &mut server) => return Ok(()),
    }
    tokio::io::copy(&mut client, &mut tokio::io::sink()).await.map(drop)
}
