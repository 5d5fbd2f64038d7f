//! One connection. It never reconnects and never repeats a command: either could charge twice.

use std::{
    fmt,
    sync::{Arc, OnceLock},
    time::Duration,
};

use bytes::Bytes;
use fred::{
    prelude::{Client, ClientLike, Config, ConnectionConfig, ServerConfig, TcpConfig},
    types::{ClusterHash, CustomCommand, Resp3Frame, Value, config::Server},
};
use futures_util::future::select_ok;
use tokio::{
    task::AbortHandle,
    time::{sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use super::{Address, Credentials, Redis};

/// The head start of each address, or each node, over the next one to be tried.
const STAGGER: Duration = Duration::from_millis(100);

#[derive(Clone, Debug)]
pub enum Fault {
    /// Redis answered with an error, having changed nothing.
    Refused(String),
    /// There is no answer. Redis may or may not have run the command.
    Lost(String),
    Timeout,
}

impl Fault {
    /// The kind of fault: one of a few words, fit for a metric's label.
    pub fn code(&self) -> &'static str {
        const CODES: [&str; 14] = [
            "MOVED",
            "ASK",
            "TRYAGAIN",
            "NOSCRIPT",
            "CLUSTERDOWN",
            "READONLY",
            "OOM",
            "LOADING",
            "NOAUTH",
            "WRONGPASS",
            "NOPERM",
            "BUSY",
            "MISCONF",
            "NOREPLICAS",
        ];
        let (Self::Refused(text) | Self::Lost(text)) = self else { return "timeout" };
        // Redis 6 wraps an error inside a script in words of its own.
        let mut words = text.split([' ', '-']);
        let code = words.find_map(|word| CODES.into_iter().find(|code| *code == word));
        code.unwrap_or(if matches!(self, Self::Lost(_)) { "connection" } else { "error" })
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused(text) | Self::Lost(text) => f.write_str(text),
            Self::Timeout => f.write_str("no answer in time"),
        }
    }
}

fn lost(error: impl fmt::Display) -> Fault {
    Fault::Lost(error.to_string())
}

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
        return Err(lost("no address to try"));
    }
    select_ok(running).await.map(|(winner, _)| winner)
}

pub struct Connection {
    client: Client,
    task: AbortHandle,
    closed: CancellationToken,
    cause: Arc<OnceLock<String>>,
}

impl Connection {
    /// Looks up the name and reads the password and certificates anew, as each may have changed.
    pub async fn open(redis: &Redis, address: &Address, sentinel: bool) -> Result<Self, Fault> {
        let target = &redis.settings.target;
        let Credentials { user, password, password_file } =
            if sentinel { &target.sentinel_credentials } else { &target.credentials };
        let password = match password_file {
            Some(path) => {
                let text = std::fs::read_to_string(path)
                    .map_err(|error| lost(format!("cannot read {}: {error}", path.display())))?;
                Some(text.trim_end_matches(['\r', '\n']).to_owned())
            }
            None => password.clone(),
        };
        let tls = redis.settings.tls.as_ref().map(|tls| tls.config()).transpose();
        let config = Config {
            username: user.clone(),
            password,
            database: target.database.filter(|&database| database != 0 && !sentinel),
            tls: tls.map_err(|error| lost(format!("{error:#}")))?.map(Into::into),
            ..Config::default()
        };
        let open = async {
            let servers = match address {
                Address::Unix(path) => vec![ServerConfig::Unix { path: path.clone() }],
                Address::Tcp { host, port } => {
                    let found =
                        tokio::net::lookup_host((host.as_str(), *port)).await.map_err(lost)?;
                    let name = || Some(host.clone());
                    let servers =
                        found.map(|ip| Server::new_with_tls(ip.ip().to_string(), *port, name()));
                    servers.map(|server| ServerConfig::Centralized { server }).collect()
                }
            };
            let start = |server| Self::start(Config { server, ..config.clone() });
            first_of(servers.into_iter().map(start)).await
        };
        timeout(redis.connect_timeout(), open).await.unwrap_or(Err(Fault::Timeout))
    }

    async fn start(config: Config) -> Result<Self, Fault> {
        let options = ConnectionConfig {
            max_command_attempts: 1,
            tcp: TcpConfig { nodelay: Some(true), ..TcpConfig::default() },
            ..ConnectionConfig::default()
        };
        let client = Client::new(config, None, Some(options), None);
        let (closed, cause) = (CancellationToken::new(), Arc::new(OnceLock::new()));
        let router = AbortOnDropHandle::new(client.connect());
        let (guard, why) = (closed.clone().drop_guard(), cause.clone());
        let watcher = tokio::spawn(async move {
            if let Ok(Err(error)) = router.await {
                _ = why.set(error.details().to_owned());
            }
            drop(guard);
        });
        let connection = Self { client, task: watcher.abort_handle(), closed, cause };
        // Commands queue until the login is done, so any answer at all shows that it worked.
        let ping = connection.call("PING", Vec::new());
        tokio::select! {
            fault = connection.closed() => return Err(fault),
            reply = ping => if let Err(fault @ Fault::Lost(_)) = reply {
                return Err(connection.explain(fault).await);
            },
        }
        Ok(connection)
    }

    /// Sends the command when first polled.
    pub async fn call(&self, command: &'static str, args: Vec<Bytes>) -> Result<Resp3Frame, Fault> {
        let command = CustomCommand::new_static(command, ClusterHash::FirstKey, false);
        let args: Vec<Value> = args.into_iter().map(Value::Bytes).collect();
        match self.client.custom_raw(command, args).await {
            Ok(Resp3Frame::SimpleError { data, .. }) => Err(Fault::Refused(data.to_string())),
            Ok(frame) => Ok(frame),
            Err(error) => Err(lost(error.details())),
        }
    }

    pub fn is_closed(&self) -> bool {
        self.closed.is_cancelled()
    }

    pub async fn closed(&self) -> Fault {
        self.closed.cancelled().await;
        lost(self.cause.get().map_or("the connection closed", String::as_str))
    }

    /// fred tells a command only that it was cancelled; the reason comes when the client ends.
    pub async fn explain(&self, fault: Fault) -> Fault {
        match fault {
            Fault::Lost(_) => timeout(STAGGER, self.closed()).await.unwrap_or(fault),
            _ => fault,
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.task.abort();
    }
}
