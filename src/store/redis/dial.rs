//! Opening a connection: the name, TLS and the login. Each is looked up or read anew every time, as
//! it may have changed.

use std::{net::SocketAddr, time::Duration};

use fred::{
    prelude::{Config, ServerConfig},
    types::config::Server,
};
use futures_util::future::select_ok;
use tokio::{
    net::lookup_host,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{
    connection::Connection,
    fault::Fault,
    relay::Relay,
    target::{Address, Credentials, RedisSettings},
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

/// Connects to a server that holds data.
pub async fn server(settings: &RedisSettings, address: &Address) -> Result<Connection, Fault> {
    let target = &settings.target;
    let database = target.database.filter(|&database| database != 0);
    open(settings, address, &target.credentials, database).await
}

pub async fn sentinel(settings: &RedisSettings, address: &Address) -> Result<Connection, Fault> {
    match open(settings, address, &settings.target.sentinel_credentials, None).await {
        // Sentinels often share the primary's login. It is shown only to one that asks for any.
        Err(fault) if fault.code() == "NOAUTH" => {
            open(settings, address, &settings.target.credentials, None).await
        }
        opened => opened,
    }
}

async fn open(
    settings: &RedisSettings,
    address: &Address,
    credentials: &Credentials,
    database: Option<u8>,
) -> Result<Connection, Fault> {
    let within = settings.connect_within();
    let password = credentials.current_password().map_err(Fault::lost)?;
    let login =
        Config { username: credentials.user.clone(), password, database, ..Config::default() };
    let open = async {
        let (host, port) = match address {
            Address::Unix(path) => {
                let server = ServerConfig::Unix { path: path.clone() };
                return reach(Config { server, ..login }, Socket::Unix(path.clone()), None, within)
                    .await;
            }
            Address::Tcp { host, port } => (host.as_str(), *port),
        };
        let tls = settings.tls.as_ref().map(|tls| tls.connector(host, &[]));
        let tls = tls.transpose().map_err(|error| Fault::Tls(format!("{error:#}")))?;
        // fred would spend all its time on the first address, should that be silent.
        let found = lookup_host((host, port)).await.map_err(Fault::lost)?;
        first_of(found.map(|found| {
            let config = config_for(found, tls.clone(), login.clone());
            reach(config, Socket::Tcp(found.to_string()), tls.clone(), within)
        }))
        .await
    };
    match timeout(3 * within, open).await.unwrap_or(Err(Fault::Timeout)) {
        // A server that does not know AUTH quotes its arguments.
        Err(Fault::Refused(text)) if text.contains("unknown command") && text.contains("AUTH") => {
            Err(Fault::Refused("the server does not know AUTH".into()))
        }
        opened => opened,
    }
}

fn config_for(address: SocketAddr, tls: Option<Handshake>, login: Config) -> Config {
    let whole = address.to_string();
    let host = whole.rsplit_once(':').map_or("", |(host, _)| host);
    let mut server = Server::new(host, address.port());
    server.tls_server_name = tls.as_ref().map(|(_, name)| name.to_str().as_ref().into());
    let tls = tls.map(|(connector, _)| connector.into());
    Config { server: ServerConfig::Centralized { server }, tls, ..login }
}

/// Has fred connect as `config` says. If the server hangs up on it, it goes through a [`Relay`].
async fn reach(
    config: Config,
    socket: Socket,
    tls: Option<Handshake>,
    within: Duration,
) -> Result<Connection, Fault> {
    let mut direct = Connection::start(config.clone(), within, None);
    match direct.call(&["PING"]).await {
        Err(fault) if fault.is_hang_up() => {}
        Err(fault) if direct.is_broken() => return Err(fault),
        // An error in reply to PING is for the probe to find.
        _ => return Ok(direct),
    }
    let server = net::connect(socket, tls).await.map_err(Fault::lost)?;
    let relay = Relay::to(server).await.map_err(Fault::lost)?;
    let login = Config { password: Some(relay.password.clone()), ..Config::default() };
    let mut relayed =
        Connection::start(config_for(relay.address, None, login), within, Some(relay));
    let greeting = match (config.username.as_deref(), config.password.as_deref()) {
        (Some(user), Some(password)) => vec!["AUTH", user, password],
        (None, Some(password)) => vec!["AUTH", password],
        (_, None) => vec!["PING"],
    };
    relayed.call(&greeting).await?;
    if let Some(database) = config.database {
        relayed.call(&["SELECT", &database.to_string()]).await?;
    }
    Ok(relayed)
}
