//! `PROMETHEUS_MAPPER_YAML`: turns the dotted names into Prometheus's, by a file of mappings.

mod file;
mod timer;

use std::collections::BTreeMap;

use file::MetricType;
pub use file::parse;
use regex::{Captures, Regex};
use timer::{BUCKETS, Observer, Recent, Timer};

use super::{
    metrics::{RESPONSE_TIME, label, write_family},
    stats::{METHOD, Stats},
    times,
};

const HELP: &str = "Named by PROMETHEUS_MAPPER_YAML.";

/// How a listener names what envoyproxy/ratelimit counts too.
pub enum Naming {
    Default,
    /// The same, with the response time in milliseconds.
    Milliseconds,
    Mapped(Box<Mapper>),
}

pub struct Mapper {
    /// In the order in which they are tried.
    mappings: Vec<Mapping>,
    /// For response times that nothing matches.
    observer: Observer,
    recent: Recent,
}

/// In its name and labels, `$1` is what the first `*` or group matched.
struct Mapping {
    pattern: Regex,
    only: Option<MetricType>,
    /// `None` drops what matches.
    name: Option<String>,
    labels: BTreeMap<String, String>,
    help: Option<String>,
    scale: f64,
    observer: Observer,
}

/// What a dotted name has become.
struct Mapped<'a> {
    name: String,
    labels: String,
    mapping: Option<&'a Mapping>,
}

impl Mapped<'_> {
    fn help(&self) -> &str {
        self.mapping.and_then(|mapping| mapping.help.as_deref()).unwrap_or(HELP)
    }

    fn scale(&self) -> f64 {
        self.mapping.map_or(1.0, |mapping| mapping.scale)
    }
}

impl Naming {
    /// Writes the counters, and the response times unless the recorder's own will do.
    pub fn write_metrics(&self, out: &mut String, stats: &Stats) {
        stats.write_metrics(out, matches!(self, Self::Mapped(_)));
        let times = &stats.times;
        match self {
            Self::Mapped(mapper) => mapper.write_metrics(out, stats),
            Self::Milliseconds => {
                let timer = Timer {
                    name: RESPONSE_TIME,
                    labels: METHOD,
                    help: "In milliseconds.",
                    scale: 1.0,
                };
                timer.write_histogram(out, times, &BUCKETS);
            }
            _ => {}
        }
    }

    pub fn has_own_times(&self) -> bool {
        !matches!(self, Self::Default)
    }
}

impl Mapper {
    /// `None` if it is dropped, or would take a name of weir's own.
    fn map(&self, dotted: &str, kind: MetricType) -> Option<Mapped<'_>> {
        let mut fitting =
            self.mappings.iter().filter(|mapping| mapping.only.is_none_or(|only| only == kind));
        let found = fitting.find_map(|mapping| Some((mapping, mapping.pattern.captures(dotted)?)));
        let Some((mapping, groups)) = found else {
            return Some(Mapped { name: escape(dotted), labels: String::new(), mapping: None });
        };
        let name = escape(&fill(mapping.name.as_ref()?, &groups));
        let values = mapping.labels.iter().map(|(name, template)| (name, fill(template, &groups)));
        let labels =
            values.filter(|(_, value)| !value.is_empty()).map(|(name, value)| label(name, &value));
        let free = !name.is_empty() && !name.starts_with("weir_") && !name.starts_with("process_");
        free.then(|| Mapped {
            name,
            labels: labels.collect::<Vec<_>>().join(","),
            mapping: Some(mapping),
        })
    }

    fn write_metrics(&self, out: &mut String, stats: &Stats) {
        // Each family's help, and its values by labels.
        let mut families = BTreeMap::<String, (String, BTreeMap<String, f64>)>::new();
        for (dotted, count) in stats.dotted(true, |tally| Some(tally.get())) {
            // What has no mapping gets a family of its own, which is not worth it for a 0.
            let mapped = self.map(&dotted, MetricType::Counter);
            if let Some(mapped) = mapped.filter(|mapped| mapped.mapping.is_some() || count > 0) {
                let fresh = || (mapped.help().into(), BTreeMap::new());
                let (_, values) = families.entry(mapped.name.clone()).or_insert_with(fresh);
                *values.entry(mapped.labels.clone()).or_default() += count as f64 * mapped.scale();
            }
        }
        if let Some(mapped) = self.map(times::NAME, MetricType::Observer) {
            let (name, labels, times) = (&mapped.name, &mapped.labels, &stats.times);
            // One name cannot be of two kinds.
            for suffix in ["", "_bucket", "_sum", "_count"] {
                families.remove(&format!("{name}{suffix}"));
            }
            let timer = Timer { name, labels, help: mapped.help(), scale: mapped.scale() };
            match mapped.mapping.map_or(&self.observer, |mapping| &mapping.observer) {
                Observer::Histogram(buckets) => timer.write_histogram(out, times, buckets),
                Observer::Summary(quantiles) => {
                    timer.write_summary(out, times, quantiles, &self.recent)
                }
            }
        }
        for (name, (help, values)) in families {
            write_family(out, [&name, "counter", &help], values);
        }
    }
}

fn fill(template: &str, groups: &Captures) -> String {
    let mut text = String::new();
    groups.expand(template, &mut text);
    text
}

/// Any text as a metric's name, in statsd_exporter's way.
fn escape(text: &str) -> String {
    let mut name =
        String::from(if text.starts_with(|first: char| first.is_ascii_digit()) { "_" } else { "" });
    let mut last = ' ';
    for letter in text.chars() {
        if (last, letter) != ('-', '-') {
            name.push(if letter.is_ascii_alphanumeric() { letter } else { '_' });
        }
        last = letter;
    }
    name
}
