//! What the service tells of itself: logs, metrics, traces and events.

pub mod events;
pub mod log;
pub mod mapper;
pub mod metrics;
mod name;
pub mod process;
pub mod refused;
pub mod series;
pub mod stats;
pub mod statsd;
pub mod times;
pub mod trace;
