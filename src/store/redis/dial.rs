//! Opening a connection: the name, TLS and the login. Each is looked up or read anew every time, as
//! it may have changed.

use std::time::Duration;

use fred::prelude::{Config, ServerConfig};
use futures_util::future::select_ok;
use tokio::{
    net::lookup_host,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{
    connection::Connection,
    fault::Fault,
    login::Login,
    relay::Relay,
    target::{Address, RedisSettings},
};
use crate::net::{self, Handshake, Socket};

/// The head start of each address, or each node, over the next one to be tried.
const STAGGER: Duration = Duration::from_millis(100);

/// The first of `attempts` to succeed, each started a little after the one before.
pub async fn first_of<T>(
    attempts: impl IntoIterator<Item = impl Future<Output = Result<T, Fault>>>,
) -> Result<T, Fault> {
    let (mut previous_failed, mut running) = (CancellationToken::new(), Vec::new());
    for (turn, attempt) in (0..).zip(attempts) {
        let failed = CancellationToken::new();
        let early = std::mem::replace(&mut previous_failed, failed.clone());
        running.push(Box::pin(async move {
            if turn > 0 {
                early.run_until_cancelled(sleep(STAGGER * turn)).await;
            }
            attempt.await.inspect_err(|_| failed.cancel())
        }));
    }
    if running.is_empty() {
        return Err(Fault::lost("no address to try"));
    }
    select_ok(running).await.map(|(winner, _)| winner)
}

/// Whether fred is first tried without a [`Relay`].
#[derive(Clone, Copy, PartialEq)]
pub enum Way {
    Any,
    Relayed,
}

/// Connects to a server that holds data.
pub async fn server(
    settings: &RedisSettings,
    address: &Address,
    way: Way,
) -> Result<Connection, Fault> {
    let target = &settings.target;
    let database = target.database.filter(|&database| database != 0);
    open(settings, address, Login::new(&target.credentials, database)?, way).await
}

pub async fn sentinel(settings: &RedisSettings, address: &Address) -> Result<Connection, Fault> {
    let with =
        async |credentials| open(settings, address, Login::new(credentials, None)?, Way::Any).await;
    match with(&settings.target.sentinel_credentials).await {
        // Sentinels often share the primary's login. It is shown only to one that asks for any.
        Err(fault) if fault.code() == "NOAUTH" => with(&settings.target.credentials).await,
        opened => opened,
    }
}

async fn open(
    settings: &RedisSettings,
    address: &Address,
    login: Login,
    way: Way,
) -> Result<Connection, Fault> {
    let within = settings.connect_within();
    let reach = async |server: Server| {
        if way == Way::Any
            && let Some(direct) = server.direct(&login, within).await?
        {
            return Ok(direct);
        }
        server.relayed(&login, within).await
    };
    let open = async {
        let (host, port) = match address {
            Address::Unix(path) => {
                return reach(Server { socket: Socket::Unix(path.clone()), tls: None }).await;
            }
            Address::Tcp { host, port } => (host.as_str(), *port),
        };
        let tls = settings.tls.as_ref().map(|tls| tls.connector(host, &[]));
        let tls = tls.transpose().map_err(|error| Fault::Tls(format!("{error:#}")))?;
        // fred would spend all its time on the first address, should that be silent.
        let found = lookup_host((host, port)).await.map_err(Fault::lost)?;
        let servers: Vec<_> = found
            .map(|found| Server { socket: Socket::Tcp(found.to_string()), tls: tls.clone() })
            .collect();
        first_of(servers.into_iter().map(&reach)).await
    };
    timeout(3 * within, open)
        .await
        .unwrap_or(Err(Fault::Timeout))
        .map_err(|fault| login.hidden_in(fault))
}

/// One address, after its name has been looked up.
struct Server {
    socket: Socket,
    tls: Option<Handshake>,
}

impl Server {
    /// `None` if the server hangs up on fred.
    async fn direct(&self, login: &Login, within: Duration) -> Result<Option<Connection>, Fault> {
        let mut connection = Connection::start(self.config(login)?, within, None);
        match connection.call(&["PING"]).await {
            Err(fault) if fault.is_hang_up() => Ok(None),
            Err(fault) if connection.is_broken() => Err(fault),
            // An error in reply to PING is for the probe to find.
            _ => Ok(Some(connection)),
        }
    }

    async fn relayed(self, login: &Login, within: Duration) -> Result<Connection, Fault> {
        let stream = net::connect(self.socket, self.tls).await.map_err(Fault::lost)?;
        let relay = Relay::to(stream).await.map_err(Fault::lost)?;
        let near = Self { socket: Socket::Tcp(relay.address.to_string()), tls: None };
        let config = near.config(&Login::of_password(relay.password.clone()))?;
        let mut connection = Connection::start(config, within, Some(relay));
        login.perform(&mut connection).await?;
        Ok(connection)
    }

    fn config(&self, login: &Login) -> Result<Config, Fault> {
        let server = match &self.socket {
            Socket::Unix(path) => ServerConfig::Unix { path: path.clone() },
            Socket::Tcp(address) => {
                let parts = address
                    .rsplit_once(':')
                    .and_then(|(host, port)| Some((host, port.parse().ok()?)));
                let (host, port) = parts.ok_or_else(|| Fault::lost("an address has no port"))?;
                let mut server = fred::types::config::Server::new(host, port);
                server.tls_server_name =
                    self.tls.as_ref().map(|(_, name)| name.to_str().as_ref().into());
                ServerConfig::Centralized { server }
            }
        };
        let tls = self.tls.clone().map(|(connector, _)| connector.into());
        Ok(Config { server, tls, ..login.config() })
    }
}
