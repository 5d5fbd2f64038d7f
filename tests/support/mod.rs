//! Real servers for the tests and the benchmarks, each on free loopback ports.
#![allow(dead_code, reason = "each user needs a different part")]

pub mod browser;
pub mod client;
pub mod envoy;
pub mod http2;
pub mod hurried;
pub mod model;
pub mod process;
pub mod prometheus;
pub mod proxy;
pub mod redis;
pub mod regions;
pub mod sharding;
pub mod siege;
pub mod weir;
