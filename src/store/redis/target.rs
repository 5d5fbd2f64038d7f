//! Where Redis is, and how to log in.

use std::{fmt, net::Ipv6Addr, path::PathBuf, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use percent_encoding::percent_decode_str;

use super::kind::{Batching, Mode};
use crate::{algorithm::global::Seat, store::shard::Shard, tls::ClientTls};

const REDIS_PORT: u16 = 6379;
const SENTINEL_PORT: u16 = 26_379;
const OPTIONS: [&str; 5] = ["password", "user", "ssl", "defaultDatabase", "abortConnect"];

pub struct RedisSettings {
    pub target: Target,
    pub tls: Option<ClientTls>,
    pub prefix: String,
    /// The longest wait for an answer.
    pub timeout: Duration,
    pub mode: Mode,
    pub batching: Batching,
    pub seat: Seat,
    /// False for a peer's Redis, whose trouble is logged and counted as the peer's.
    pub is_own: bool,
}

impl RedisSettings {
    pub(super) fn connect_within(&self) -> Duration {
        Shard::connect_within(self.timeout)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Tcp { host: String, port: u16 },
    Unix(PathBuf),
}

impl Address {
    /// Reads `host`, `host:port` or `[v6]:port`. The text is not quoted in an error, since a
    /// mistyped URL can put a password here.
    fn parse(text: &str, default_port: u16) -> Result<Self> {
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if !text.ends_with(']') => {
                (host, port.parse().ok().context("a port is not a number from 0 to 65535")?)
            }
            _ => (text, default_port),
        };
        let host = host.trim_matches(['[', ']']);
        ensure!(!host.is_empty(), "a host is missing");
        // A host is shown in logs and metrics, so nothing else may pass for one.
        let (address, zone) = host.split_once('%').unwrap_or((host, ""));
        let name = if address.parse::<Ipv6Addr>().is_ok() { zone } else { host };
        let fits = |letter: char| letter.is_alphanumeric() || "-._".contains(letter);
        ensure!(name.chars().all(fits), "a host has a character that no name or address has");
        Ok(Self::Tcp { host: host.into(), port })
    }

    /// An address that the node at `self` announced. Without a host it means that node's own.
    pub(super) fn announced(&self, host: &str, port: u16) -> Self {
        match self {
            Self::Tcp { host: own, .. } if host.is_empty() => Self::Tcp { host: own.clone(), port },
            _ => Self::Tcp { host: host.into(), port },
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { host, port } if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self::Tcp { host, port } => write!(f, "{host}:{port}"),
            Self::Unix(path) => path.display().fmt(f),
        }
    }
}

/// Has no `Debug`, so that it cannot end up in a log.
#[derive(Clone, Default, PartialEq)]
pub struct Credentials {
    pub user: Option<String>,
    pub password: Option<String>,
    /// Read at every connection, in place of `password`.
    pub file: Option<SecretFile>,
}

#[derive(Clone, PartialEq)]
pub enum SecretFile {
    Password(PathBuf),
    /// It holds `password` or `user:password`.
    Login(PathBuf),
}

impl Credentials {
    /// Reads `password` or `user:password`.
    pub fn parse(text: &str) -> Self {
        let (user, password) = text.split_once(':').unwrap_or(("", text));
        Self { user: some(user), password: some(password), file: None }
    }
}

fn some(text: &str) -> Option<String> {
    (!text.is_empty()).then(|| text.into())
}

#[derive(Clone, Default)]
pub struct Target {
    /// Redis servers, or Sentinels if `sentinel_name` is set.
    pub seeds: Vec<Address>,
    /// The name under which the Sentinels know the primary.
    pub sentinel_name: Option<String>,
    pub credentials: Credentials,
    /// Whether the login was one word. That is a password, unless one is given elsewhere.
    login_is_one_word: bool,
    pub sentinel_credentials: Credentials,
    pub database: Option<u8>,
    pub tls: bool,
}

impl Target {
    /// Reads `[scheme://][user:password@]host[:port][,...][/sentinel name][/database]`, or the
    /// path of a socket. Each seed may also be a whole URL. Options may follow the seeds, as in a
    /// connection string from Azure's portal.
    pub fn parse(url: &str) -> Result<Self> {
        let mut target = Self::default();
        let (url, options) = split_options(url.trim());
        ensure!(
            !(url.contains("://") && options.is_some_and(|options| options.contains('@'))),
            "it is unclear where the login ends; in a URL's password, write a comma as %2C"
        );
        let (scheme, rest) = url.split_once("://").unwrap_or(("", url));
        let (unix, sentinel);
        (target.tls, unix, sentinel) = match scheme.replacen("valkey", "redis", 1).as_str() {
            "" => (false, url.starts_with(['/', '.']), false),
            "redis" => (false, false, false),
            "rediss" => (true, false, false),
            "unix" | "redis+unix" => (false, true, false),
            "redis+sentinel" => (false, false, true),
            "rediss+sentinel" => (true, false, true),
            _ => bail!(
                "the scheme must be redis, rediss, valkey, valkeys, one of those with +sentinel, or unix"
            ),
        };
        for url in rest.split(&format!(",{scheme}://")) {
            let (login, rest) = match url.rsplit_once('@') {
                Some(parts) if !url.starts_with('/') => parts,
                _ => ("", url),
            };
            if !login.is_empty() {
                let decode = |text: String| percent_decode_str(&text).decode_utf8_lossy().into();
                let Credentials { user, password, .. } = Credentials::parse(login);
                target.credentials.user = user.map(decode);
                target.credentials.password = password.map(decode);
                target.login_is_one_word = !login.contains(':');
            }
            if unix {
                target.seeds.push(Address::Unix(rest.into()));
                continue;
            }
            ensure!(!rest.contains('?'), "a Redis URL takes no options after `?`");
            let mut path = rest.split('/');
            for host in path.next().unwrap_or_default().split(',') {
                let port = if sentinel { SENTINEL_PORT } else { REDIS_PORT };
                target.seeds.push(Address::parse(host.trim(), port)?);
            }
            if sentinel {
                target.sentinel_name = path.next().and_then(some).or(target.sentinel_name);
            }
            if let Some(database) = path.next().filter(|text| !text.is_empty()) {
                let database = database.parse().ok();
                target.database = Some(database.context("the database is not a number to 255")?);
            }
        }
        ensure!(
            !sentinel || target.sentinel_name.is_some(),
            "a Sentinel URL ends in the primary's name: redis+sentinel://host:26379/name"
        );
        for option in options.into_iter().flat_map(|options| options.split(',')) {
            target.set_option(option)?;
        }
        Ok(target)
    }

    /// No error quotes the option, which may be the tail of a password.
    fn set_option(&mut self, option: &str) -> Result<()> {
        let (name, value) = option.split_once('=').unwrap_or((option, ""));
        match name.trim().to_lowercase().as_str() {
            "password" => self.credentials.password = some(value),
            "user" => self.credentials.user = some(value),
            "ssl" => {
                let tls = value.trim().to_lowercase().parse::<bool>().ok();
                self.tls |= tls.context("`ssl` must be True or False")?;
            }
            "defaultdatabase" => {
                let database = value.trim().parse().ok();
                self.database = Some(database.context("the database is not a number to 255")?);
            }
            "" | "abortconnect" => {}
            _ => bail!("the options after the hosts can be {}", OPTIONS.join(", ")),
        }
        Ok(())
    }

    /// Tells the URL that the password comes from elsewhere, so that `app@host` names a user.
    pub fn expect_password(&mut self) {
        if std::mem::take(&mut self.login_is_one_word) {
            self.credentials.user = self.credentials.password.take();
        }
    }

    /// Whether the two plainly lead to the same keys.
    pub fn is_same_as(&self, other: &Self) -> bool {
        self.seeds.iter().any(|seed| other.seeds.contains(seed))
            && self.sentinel_name == other.sentinel_name
            && self.database.unwrap_or(0) == other.database.unwrap_or(0)
    }

    /// The names by which the operator knows the servers.
    pub fn hosts(&self) -> Vec<String> {
        let host = |seed: &Address| match seed {
            Address::Tcp { host, .. } => Some(host.clone()),
            Address::Unix(_) => None,
        };
        self.seeds.iter().filter_map(host).collect()
    }
}

/// Cuts `host:6380,password=...` before its first option.
fn split_options(text: &str) -> (&str, Option<&str>) {
    let starts_an_option = |&(comma, _): &(usize, &str)| {
        let name = text[comma + 1..].split_once('=').map_or("", |(name, _)| name.trim());
        OPTIONS.iter().any(|option| option.eq_ignore_ascii_case(name))
    };
    match text.match_indices(',').find(starts_an_option) {
        Some((comma, _)) => (&text[..comma], Some(&text[comma + 1..])),
        None => (text, None),
    }
}

/// The seeds, without the credentials.
impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.seeds.iter().map(Address::to_string).collect::<Vec<_>>().join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_give_their_seeds() {
        for (url, seeds) in [
            ("redis://a", "a:6379"),
            ("a:1,b:2", "a:1,b:2"),
            ("redis://a:1,b", "a:1,b:6379"),
            ("redis://:p@a:1,redis://:p@b:2", "a:1,b:2"),
            ("rediss://[::1]:7/3", "[::1]:7"),
            ("redis://[::1]", "[::1]:6379"),
            ("redis+sentinel://a,b:1/main", "a:26379,b:1"),
            ("valkey://a", "a:6379"),
            ("valkeys+sentinel://a/main", "a:26379"),
            ("a:1,b:2,ssl=True", "a:1,b:2"),
            ("unix:///run/redis.sock", "/run/redis.sock"),
            ("/run/a@b.sock", "/run/a@b.sock"),
        ] {
            assert_eq!(Target::parse(url).unwrap().to_string(), seeds);
        }
    }

    #[test]
    fn a_connection_string_from_azure_is_read() {
        let text = "c.redis.cache.windows.net:6380,password=a@b://c+d=,ssl=True,abortConnect=False";
        let target = Target::parse(text).unwrap();
        assert_eq!(
            (target.to_string().as_str(), target.tls),
            ("c.redis.cache.windows.net:6380", true)
        );
        assert_eq!(target.credentials.password.as_deref(), Some("a@b://c+d="));
        assert!(Target::parse("valkeys://a").unwrap().tls);
    }

    #[test]
    fn a_password_may_hold_anything_and_never_shows() {
        let target = Target::parse("redis://me:p%40,/x@y@host/2").unwrap();
        assert_eq!(target.credentials.user.as_deref(), Some("me"));
        assert_eq!(target.credentials.password.as_deref(), Some("p@,/x@y"));
        assert_eq!((target.to_string().as_str(), target.database), ("host:6379", Some(2)));
        for url in [
            "redis://me:hunter2",
            "http://:hunter2@a",
            "redis+sentinel://:hunter2@a",
            "a:1,pass=hunter2",
            "a:1,password=x,hunter2",
            "a:1;password=hunter2",
            "a,ssl=hunter2",
            "me:hunter2:1",
            "redis://hunter2,password=x@host",
        ] {
            let error = Target::parse(url).err().unwrap();
            assert!(!format!("{error:#}").contains("hunter2"));
        }
    }
}
