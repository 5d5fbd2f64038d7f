//! The server's command line.

use std::{path::PathBuf, time::Duration};

use clap::{Args, builder::BoolishValueParser, value_parser};
use tracing::level_filters::LevelFilter;

use super::env::{duration, fraction};
use crate::{
    store::redis::{Batching, Mode},
    telemetry::log::{self, Format},
};

/// A default that a variable of envoyproxy/ratelimit can change is applied later, not by clap.
#[derive(Args)]
pub struct Flags {
    /// A rule file, or a folder of .yaml, .yml and .json files. May be repeated
    #[arg(long, env = "WEIR_RULES", value_name = "PATH")]
    pub rules: Vec<PathBuf>,

    /// `defaults`, `response` and `keys` as in a rule file, for every domain that does not set its own
    #[arg(long, env = "WEIR_RULE_DEFAULTS", value_name = "YAML", global = true)]
    pub rule_defaults: Option<String>,

    /// Where to count: redis://, rediss://, unix:// or redis+sentinel://HOST:PORT/NAME, with seeds
    /// separated by commas. A Cluster or a proxy is detected [default: in memory]
    #[arg(long, env = "WEIR_REDIS", value_name = "URL", hide_env_values = true)]
    pub redis: Option<String>,

    /// A file that holds Redis's password, read again for each connection
    #[arg(long, env = "WEIR_REDIS_PASSWORD_FILE", value_name = "PATH")]
    pub redis_password_file: Option<PathBuf>,

    /// What is behind Redis's address [default: auto]
    #[arg(long, env = "WEIR_REDIS_MODE", value_name = "MODE")]
    pub redis_mode: Option<Mode>,

    /// Which keys one run of a script may hold
    #[arg(long, env = "WEIR_REDIS_BATCHING", value_name = "HOW", default_value = "auto")]
    pub redis_batching: Batching,

    /// Count plain fixed windows in envoyproxy/ratelimit's own keys, so that both share the counts
    #[arg(long, env = "WEIR_ADOPT_COUNTS", value_parser = BoolishValueParser::new())]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
    pub adopt_counts: bool,

    /// This region's name, for limits with `scope: global`
    #[arg(long, env = "WEIR_REGION", value_name = "NAME")]
    pub region: Option<String>,

    /// Another region, and its Redis as for --redis. May be repeated; in the variable, spaces part them
    #[arg(long, env = "WEIR_PEER", value_name = "NAME=URL", hide_env_values = true)]
    pub peer: Vec<String>,

    /// A file that holds the password of a peer's Redis, read again for each connection. May be repeated
    #[arg(long, env = "WEIR_PEER_PASSWORD_FILE", value_name = "NAME=PATH")]
    pub peer_password_file: Vec<String>,

    /// Serves ShouldRateLimit, health and reflection [default: 0.0.0.0:8081]
    #[arg(long, env = "WEIR_GRPC_ADDR", value_name = "HOST:PORT")]
    pub grpc_addr: Option<String>,

    /// Serves /healthcheck, /json and /metrics [default: 0.0.0.0:8080]
    #[arg(long, env = "WEIR_HTTP_ADDR", value_name = "HOST:PORT")]
    pub http_addr: Option<String>,

    /// Serves the status page, /rlconfig, /stats and the admin API [default: 127.0.0.1:6070]
    #[arg(long, env = "WEIR_ADMIN_ADDR", value_name = "HOST:PORT")]
    pub admin_addr: Option<String>,

    /// Allows resets and overrides, and shows descriptor values on an admin port that is off loopback
    #[arg(long, env = "WEIR_ADMIN_TOKEN", value_name = "TOKEN", hide_env_values = true)]
    pub admin_token: Option<String>,

    /// The longest wait for Redis, cut to fit each caller's deadline [default: 250ms]
    #[arg(long, env = "WEIR_STORE_TIMEOUT", value_name = "DURATION", value_parser = duration)]
    pub store_timeout: Option<Duration>,

    /// What limits are divided by while Redis is away [default: the replicas seen in Redis]
    #[arg(long, env = "WEIR_REPLICAS", value_name = "N", value_parser = value_parser!(u32).range(1..))]
    pub replicas: Option<u32>,

    /// The most keys held in this process, at about 130 bytes each
    #[arg(long, env = "WEIR_MAX_KEYS", value_name = "N", default_value_t = 900_000)]
    #[arg(value_parser = value_parser!(u32).range(100..))]
    pub max_keys: u32,

    /// The most MiB that the connections of all ports hold together, at about 20 connections a MiB
    #[arg(long, env = "WEIR_CLIENT_MEMORY", value_name = "MIB", default_value_t = 128)]
    #[arg(value_parser = value_parser!(u16).range(8..))]
    pub client_memory: u16,

    /// How long to go on serving after SIGTERM, with health failing
    #[arg(long, env = "WEIR_DRAIN_TIME", value_name = "DURATION", default_value = "1s")]
    #[arg(value_parser = duration)]
    pub drain_time: Duration,

    /// error, warn, info or debug [default: info]
    #[arg(long, env = "WEIR_LOG_LEVEL", value_name = "LEVEL", value_parser = log::level)]
    pub log_level: Option<LevelFilter>,

    /// [default: text]
    #[arg(long, env = "WEIR_LOG_FORMAT", value_name = "FORMAT", ignore_case = true)]
    pub log_format: Option<Format>,

    /// Append refusals and overage to this file as JSON lines; - is standard output
    #[arg(long, env = "WEIR_EVENTS", value_name = "PATH")]
    pub events: Option<PathBuf>,

    /// The share of events to write
    #[arg(long, env = "WEIR_EVENTS_SAMPLE", value_name = "FRACTION", default_value = "1")]
    #[arg(value_parser = fraction)]
    pub events_sample: f64,
}
