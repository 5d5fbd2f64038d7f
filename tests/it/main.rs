//! The weir binary against real Redis, Envoy, grpcurl, Prometheus and Chromium. One test binary,
//! so that it is linked once.
#![allow(clippy::unwrap_used, clippy::panic, reason = "in a test, a panic is the report")]

mod adaptive;
mod admin;
mod adopt;
mod advise;
mod bans;
mod bounds;
mod certs;
mod check;
mod commands;
mod connections;
mod counting;
mod deploy;
mod envoy;
mod faults;
mod helm;
mod hosted;
mod hot_keys;
mod load;
mod mapper;
mod metrics;
mod models;
mod overrides;
mod page;
mod protocol;
mod proxies;
mod recipes;
mod recovery;
mod redis_access;
mod reference;
mod regions;
mod reload;
mod responses;
mod simulate;
mod slow_redis;
mod statsd;
#[path = "../support/mod.rs"]
mod support;
mod tickets;
mod tls;
mod traces;
mod two_paths;
mod upgrade;
mod usage;
mod values;
mod xds;

mod prelude {
    pub use std::{fs, time::Duration};

    pub use crate::support::{client::*, process::*, proxy::Proxy, redis::*, weir::*};
}
