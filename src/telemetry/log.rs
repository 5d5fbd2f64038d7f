//! The log, on standard error.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Result, bail};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::{filter::Targets, fmt, prelude::*};

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

/// Takes the names that logrus has, too.
pub fn level(name: &str) -> Result<LevelFilter> {
    Ok(match name.to_ascii_lowercase().as_str() {
        "panic" | "fatal" | "error" => LevelFilter::ERROR,
        "warn" | "warning" => LevelFilter::WARN,
        "info" => LevelFilter::INFO,
        "debug" | "trace" => LevelFilter::DEBUG,
        _ => bail!("must be error, warn, info or debug"),
    })
}

pub fn init(level: LevelFilter, format: Format) {
    // Libraries stay silent: their lines have no bound, and may hold headers and passwords.
    let log = tracing_subscriber::registry().with(Targets::new().with_target("weir", level));
    let lines =
        fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    match format {
        Format::Text => log.with(lines).init(),
        Format::Json => log.with(lines.json().flatten_event(true)).init(),
    }
}

/// Bounds how often something that a caller can provoke is written.
pub struct Throttle {
    a_second: u32,
    /// The current second, then in the low half how many passed in it.
    state: AtomicU64,
}

impl Throttle {
    pub const fn new(a_second: u32) -> Self {
        Self { a_second, state: AtomicU64::new(0) }
    }

    pub fn allows(&self) -> bool {
        self.allows_in(std::time::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs() as u32))
    }

    fn allows_in(&self, second: u32) -> bool {
        let second = u64::from(second);
        let next = |state: u64| match state >> 32 == second {
            true => ((state as u32) < self.a_second).then_some(state + 1),
            false => Some(second << 32 | 1),
        };
        self.state.fetch_update(Relaxed, Relaxed, next).is_ok()
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_throttle_starts_afresh_each_second() {
        let throttle = super::Throttle::new(2);
        let passed = [5, 5, 5, 6, 6, 6].map(|second| throttle.allows_in(second));
        assert_eq!(passed, [true, true, false, true, true, false]);
    }
}
