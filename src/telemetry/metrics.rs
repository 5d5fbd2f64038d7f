//! The process's metrics, apart from those of each rule.

use std::fmt::{Display, Write};

use anyhow::Result;
use metrics::{describe_counter, describe_gauge, describe_histogram};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};

const BUCKETS: [f64; 17] = [
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.02, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0,
    2.5, 5.0, 10.0,
];
pub const RESPONSE_TIME: &str = "ratelimit_service_response_time_seconds";

const COUNTERS: [(&str, &str); 9] = [
    ("weir_bans_total", "Bans that this replica made."),
    ("weir_bans_skipped_total", "Bans that were not made for lack of room."),
    ("weir_decisions_total", "Calls decided, by result and by who decided."),
    ("weir_unmatched_descriptors_total", "Descriptors that matched no rule."),
    ("weir_redis_commands_total", "Script runs sent to Redis."),
    ("weir_redis_errors_total", "Failures of Redis, by cause."),
    ("weir_events_dropped_total", "Sampled events that were not written."),
    ("weir_connections_shed_total", "Connections closed for lack of memory or open files."),
    ("weir_adaptive_changes_total", "Changes of a controller's factor."),
];
const GAUGES: [(&str, &str); 9] = [
    ("weir_overrides", "Overrides in force."),
    ("weir_bans", "Bans in force."),
    ("weir_replicas", "What limits are divided by during an outage."),
    ("weir_local_keys", "Keys held in this process."),
    ("weir_unsettled_keys", "Keys with hits that Redis has yet to be told of."),
    ("weir_client_bytes", "What the connections of all ports hold."),
    ("weir_calls_waiting", "Calls that wait their turn for memory."),
    ("weir_rules", "Rules in force."),
    ("weir_rules_stale", "1 if the latest rules were refused."),
];
const HISTOGRAMS: [(&str, &str); 2] = [
    (RESPONSE_TIME, "Time to decide a call, without a leaky bucket's hold."),
    ("weir_store_latency_seconds", "Round trip of one batch to Redis."),
];

/// The caller must run the handle's upkeep, or histograms grow until they are scraped.
pub fn install() -> Result<PrometheusHandle> {
    let handle = PrometheusBuilder::new().set_buckets(&BUCKETS)?.install_recorder()?;
    COUNTERS.into_iter().for_each(|(name, help)| describe_counter!(name, help));
    GAUGES.into_iter().for_each(|(name, help)| describe_gauge!(name, help));
    HISTOGRAMS.into_iter().for_each(|(name, help)| describe_histogram!(name, help));
    Ok(handle)
}

/// `name="value"`, whatever the value holds.
pub fn label(name: &str, value: &str) -> String {
    format!("{name}=\"{}\"", value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n"))
}

/// Writes a metric whose series come and go, which the recorder would keep for ever.
pub fn write_family<L: AsRef<str>>(
    out: &mut String,
    [name, kind, help]: [&str; 3],
    samples: impl IntoIterator<Item = (L, impl Display)>,
) {
    write_head(out, [name, kind, help]);
    for (labels, value) in samples {
        write_sample(out, name, labels.as_ref(), value);
    }
}

pub fn write_head(out: &mut String, [name, kind, help]: [&str; 3]) {
    let help = help.replace('\\', r"\\").replace('\n', r"\n");
    _ = writeln!(out, "# HELP {name} {help}\n# TYPE {name} {kind}");
}

pub fn write_sample(out: &mut String, name: &str, labels: &str, value: impl Display) {
    _ = match labels {
        "" => writeln!(out, "{name} {value}"),
        _ => writeln!(out, "{name}{{{labels}}} {value}"),
    };
}
