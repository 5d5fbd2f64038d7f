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

/// A regex that was written for Go, which takes the `-` in `[\w-.]` for itself.
pub fn go_regex(text: &str) -> Result<regex::Regex, regex::Error> {
    let escape =
        |text: String, class: &&str| text.replace(&format!("{class}-"), &format!(r"{class}\-"));
    regex::Regex::new(&[r"\w", r"\d", r"\s"].iter().fold(text.into(), escape))
}
