//! The server's settings. A flag beats its `WEIR_*` variable, which beats the variable of
//! envoyproxy/ratelimit. All are checked before any socket opens.

mod behaviour;
mod env;
mod flags;
mod prometheus;
mod redis;
mod regions;
mod statsd;
#[cfg(test)]
mod tests;
mod unused;
mod xds;

use std::{
    net::{SocketAddr, ToSocketAddrs},
    num::NonZero,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
pub use behaviour::Behaviour;
pub use env::{Env, duration, fraction};
pub use flags::Flags;
pub use prometheus::Prometheus;
use tracing::level_filters::LevelFilter;
pub use xds::Xds;

use crate::{
    rules::{self, Options, files::Location},
    store::SharedSettings,
    telemetry::{
        self,
        log::{self, Format},
        stats::Spelling,
        trace,
    },
    tls::{ClientTls, ServerTls},
};

pub struct Settings {
    pub grpc: Grpc,
    pub http: SocketAddr,
    pub admin: SocketAddr,
    pub admin_token: Option<String>,
    pub prometheus: Option<Prometheus>,
    pub statsd: Option<telemetry::statsd::Settings>,
    pub spelling: Spelling,
    pub rules: RuleSource,
    pub options: Options,
    pub store: Option<SharedSettings>,
    pub max_keys: usize,
    /// In bytes.
    pub client_memory: usize,
    /// `None` on one core, where a scheduler for many only adds hand-offs.
    pub threads: Option<usize>,
    pub drain_time: Duration,
    pub behaviour: Behaviour,
    pub health: Health,
    pub tracing: Option<trace::Settings>,
    /// Where events go, and the share of them that does.
    pub events: Option<(PathBuf, f64)>,
}

pub struct Grpc {
    pub address: GrpcAddress,
    pub tls: Option<ServerTls>,
    pub max_age: Duration,
    pub grace: Duration,
}

pub enum GrpcAddress {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

pub enum RuleSource {
    Files(Location),
    Xds(Box<Xds>),
}

#[derive(Clone, Copy)]
pub struct Health {
    /// Start, and be healthy, although no rules have loaded.
    pub without_rules: bool,
    pub needs_a_domain: bool,
    pub needs_redis: bool,
}

/// Read first, so that the rest can log.
pub fn logging(flags: &Flags, env: &Env) -> Result<(LevelFilter, Format)> {
    let level = flags
        .log_level
        .map_or_else(|| env.with("LOG_LEVEL", log::level), |level| Ok(Some(level)))?;
    let json = || env.text("LOG_FORMAT").is_some_and(|format| format.eq_ignore_ascii_case("json"));
    let format =
        flags.log_format.unwrap_or_else(|| if json() { Format::Json } else { Format::Text });
    Ok((level.unwrap_or(LevelFilter::INFO), format))
}

/// For every command that reads rules, so that each reads them as the server would.
pub fn options(flags: &Flags, env: &Env) -> Result<Options> {
    let options = Options {
        merge_domains: env.flag("MERGE_DOMAIN_CONFIG")?,
        calendar_months: env.flag("USE_CALENDAR_MONTH_RATE_LIMIT")?,
        spare_passing_limits: env.flag("STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT")?,
        local_cache: has_local_cache(env),
        adopt_counts: flags.adopt_counts,
        defaults: flags
            .rule_defaults
            .as_deref()
            .filter(|text| !text.trim().is_empty())
            .map(Arc::from),
    };
    // Rules from xDS come only after the start, and a fault here would refuse them all.
    let (_, report) = rules::load(&[], &options);
    ensure!(!report.has_errors(), "{}", report.summary());
    Ok(options)
}

fn has_local_cache(env: &Env) -> bool {
    env.text("LOCAL_CACHE_SIZE_IN_BYTES").is_some_and(|size| size.trim() != "0")
}

pub fn all_quotas(env: &Env) -> Result<bool> {
    env.flag("QUOTA_MODE")
}

pub fn http_address(flag: Option<&str>, env: &Env) -> Result<SocketAddr> {
    listener(flag, env, ["--http-addr", "HOST", "PORT"], ("0.0.0.0", 8080))
}

impl Settings {
    /// `stands_in` if weir was started as `ratelimit`.
    pub fn read(flags: Flags, env: &Env, stands_in: bool) -> Result<Self> {
        unused::refuse_memcached(env)?;
        let health = Health {
            without_rules: env.flag("FORCE_START_WITHOUT_INITIAL_CONFIG")?,
            needs_a_domain: env.flag("HEALTHY_WITH_AT_LEAST_ONE_CONFIG_LOADED")?,
            needs_redis: env.flag("REDIS_HEALTH_CHECK_ACTIVE_CONNECTION")?,
        };
        let admin = ["--admin-addr", "DEBUG_HOST", "DEBUG_PORT"];
        let settings = Self {
            grpc: grpc(&flags, env)?,
            http: http_address(flags.http_addr.as_deref(), env)?,
            admin: listener(flags.admin_addr.as_deref(), env, admin, ("127.0.0.1", 6070))?,
            prometheus: env.flag("USE_PROMETHEUS")?.then(|| Prometheus::read(env)).transpose()?,
            // Metrics are not worth a service that will not start.
            statsd: statsd::read(env, stands_in).unwrap_or_else(|error| {
                tracing::error!("{error:#}; nothing is sent to StatsD");
                None
            }),
            spelling: Spelling {
                plain_dots: env.flag("SANITIZE_DESCRIPTOR_METRIC_DOTS")?,
                local_cache: has_local_cache(env),
            },
            rules: rule_source(&flags, env, health)?,
            options: options(&flags, env)?,
            store: redis::read(&flags, env)?,
            max_keys: flags.max_keys as usize,
            client_memory: usize::from(flags.client_memory) << 20,
            threads: threads(env)?,
            drain_time: flags.drain_time,
            behaviour: Behaviour::read(env)?,
            health,
            tracing: env.flag("TRACING_ENABLED")?.then(|| tracing(env)).transpose()?,
            admin_token: flags
                .admin_token
                .map(|token| token.trim().into())
                .filter(|token: &String| !token.is_empty()),
            events: flags.events.map(|path| (path, flags.events_sample)),
        };
        unused::report(env);
        Ok(settings)
    }
}

/// tokio would read the variable by itself, but panics at a bad value.
fn threads(env: &Env) -> Result<Option<usize>> {
    let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
    let threads = env.with("TOKIO_WORKER_THREADS", |text| {
        let threads = text.parse().ok().filter(|threads| (1..=1024).contains(threads));
        threads.ok_or("must be a number from 1 to 1024")
    })?;
    Ok((cores > 1).then_some(threads.unwrap_or(cores)))
}

/// `HOST:PORT`, where no host means every address.
fn socket_address(text: &str) -> Result<SocketAddr> {
    let (host, port) =
        text.rsplit_once(':').with_context(|| format!("{text:?} is not HOST:PORT"))?;
    resolve(host, port.parse().with_context(|| format!("{port:?} is not a port"))?)
}

fn resolve(host: &str, port: u16) -> Result<SocketAddr> {
    let host = if host.is_empty() { "0.0.0.0" } else { host.trim_matches(['[', ']']) };
    let found =
        (host, port).to_socket_addrs().ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
    found.with_context(|| format!("the host {host:?} has no address"))
}

fn listener(
    flag: Option<&str>,
    env: &Env,
    [flag_name, host, port]: [&'static str; 3],
    default: (&str, u16),
) -> Result<SocketAddr> {
    match flag {
        Some(text) => socket_address(text).context(flag_name),
        None => {
            resolve(env.text(host).unwrap_or(default.0), env.parsed(port)?.unwrap_or(default.1))
                .context(host)
        }
    }
}

fn grpc(flags: &Flags, env: &Env) -> Result<Grpc> {
    let address = match (flags.grpc_addr.as_deref(), env.path("GRPC_UDS")) {
        (None, Some(path)) => GrpcAddress::Unix(path),
        (flag, _) => GrpcAddress::Tcp(listener(
            flag,
            env,
            ["--grpc-addr", "GRPC_HOST", "GRPC_PORT"],
            ("0.0.0.0", 8081),
        )?),
    };
    let tls = env.flag("GRPC_SERVER_USE_TLS")?.then(|| {
        let identity = env.identity("GRPC_SERVER_TLS_CERT", "GRPC_SERVER_TLS_KEY")?;
        let identity = identity
            .context("GRPC_SERVER_USE_TLS needs GRPC_SERVER_TLS_CERT and GRPC_SERVER_TLS_KEY")?;
        let (ca, name) = (env.path("GRPC_CLIENT_TLS_CACERT"), env.owned("GRPC_CLIENT_TLS_SAN"));
        ensure!(ca.is_some() || name.is_none(), "GRPC_CLIENT_TLS_SAN needs GRPC_CLIENT_TLS_CACERT");
        ServerTls::new(identity, ca, name).context("TLS for gRPC")
    });
    // To gRPC in Go, zero is no limit.
    let hours = |name, default| -> Result<_> {
        let time = env.duration(name)?.unwrap_or(Duration::from_hours(default));
        Ok(if time.is_zero() { Duration::from_hours(24 * 365) } else { time })
    };
    Ok(Grpc {
        address,
        tls: tls.transpose()?,
        max_age: hours("GRPC_MAX_CONNECTION_AGE", 24)?,
        grace: hours("GRPC_MAX_CONNECTION_AGE_GRACE", 1)?,
    })
}

fn rule_source(flags: &Flags, env: &Env, health: Health) -> Result<RuleSource> {
    if !flags.rules.is_empty() {
        return Ok(RuleSource::Files(Location::Paths(flags.rules.clone())));
    }
    if env.choice("CONFIG_TYPE", &["FILE", "GRPC_XDS_SOTW"])? != "FILE" {
        return Ok(RuleSource::Xds(Box::new(Xds::read(env)?)));
    }
    let below = |name, default| env.text(name).unwrap_or(default).trim_start_matches('/');
    let root = Path::new(env.text("RUNTIME_ROOT").unwrap_or("/srv/runtime_data/current"));
    let folder =
        root.join(below("RUNTIME_SUBDIRECTORY", "")).join(below("RUNTIME_APPDIRECTORY", "config"));
    if env.flag_or("RUNTIME_IGNOREDOTFILES", true).is_ok_and(|ignored| !ignored) {
        tracing::warn!("RUNTIME_IGNOREDOTFILES is false, but weir never reads such files");
    }
    let namesakes = env.flag_or("RUNTIME_WATCH_ROOT", true).unwrap_or(true);
    let location = Location::Tree { folder: folder.clone(), namesakes };
    ensure!(
        location.exists() || health.without_rules,
        "there are no rules: give --rules PATH, or set RUNTIME_ROOT ({} does not exist)",
        folder.display()
    );
    Ok(RuleSource::Files(location))
}

fn tracing(env: &Env) -> Result<trace::Settings> {
    let otlp = |name: &str| {
        let own = format!("OTEL_EXPORTER_OTLP_TRACES_{name}");
        if env.text(&own).is_some() { own } else { format!("OTEL_EXPORTER_OTLP_{name}") }
    };
    let tls = ClientTls {
        ca: env.path(&otlp("CERTIFICATE")),
        identity: env.identity(&otlp("CLIENT_CERTIFICATE"), &otlp("CLIENT_KEY"))?,
        ..ClientTls::default()
    };
    Ok(trace::Settings {
        tls: env
            .text(&otlp("ENDPOINT"))
            .is_some_and(|url| url.starts_with("https:"))
            .then_some(tls),
        grpc: env.choice("TRACING_EXPORTER_PROTOCOL", &["http", "grpc"])? == "grpc",
        service: env.text("TRACING_SERVICE_NAME").unwrap_or("RateLimit").into(),
        namespace: env.owned("TRACING_SERVICE_NAMESPACE"),
        instance: env.owned("TRACING_SERVICE_INSTANCE_ID"),
        sampling: env.parsed("TRACING_SAMPLING_RATE")?.unwrap_or(1.0),
    })
}
