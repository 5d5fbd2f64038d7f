//! The response times as a histogram or a summary.

use std::{
    fmt::Write,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::telemetry::{
    metrics::{write_head, write_sample},
    series::Tally,
    times::Times,
};

/// Those of Prometheus's own clients.
pub const BUCKETS: [f64; 11] = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0];
/// Quantiles are of the calls of the last one to two such periods.
const PERIOD: Duration = Duration::from_mins(5);

pub enum Observer {
    Histogram(Vec<f64>),
    Summary(Vec<f64>),
}

/// The end of each step of time, in microseconds, and how many calls took so long.
type Counts = Vec<(u64, u64)>;

/// When the current period began, and the counts at the start of the last one and of this.
#[derive(Default)]
pub struct Recent(Mutex<(Option<Instant>, [Counts; 2])>);

impl Recent {
    fn of(&self, counts: &Counts) -> Counts {
        let (began, [last, current]) = &mut *self.0.lock();
        if began.get_or_insert_with(Instant::now).elapsed() > PERIOD {
            *began = Some(Instant::now());
            *last = std::mem::replace(current, counts.clone());
        }
        let earlier = last.iter().map(|(_, count)| *count).chain(std::iter::repeat(0));
        counts
            .iter()
            .zip(earlier)
            .map(|(&(end, count), earlier)| (end, count.saturating_sub(earlier)))
            .collect()
    }
}

/// One metric of the times. They are in milliseconds, multiplied by `scale`.
pub struct Timer<'a> {
    pub name: &'a str,
    pub labels: &'a str,
    pub help: &'a str,
    pub scale: f64,
}

impl Timer<'_> {
    pub fn write_histogram(&self, out: &mut String, times: &Times, buckets: &[f64]) {
        write_head(out, [self.name, "histogram", self.help]);
        let counts = times.counts(Tally::get);
        for &bucket in buckets.iter().chain([&f64::INFINITY]) {
            // The margin keeps a step that ends on the bucket's edge inside it, however that was rounded.
            let inside = counts.iter().filter(|(end, _)| self.value(*end) <= bucket * (1.0 + 1e-9));
            let edge = if bucket.is_finite() { bucket.to_string() } else { "+Inf".into() };
            let count: u64 = inside.map(|(_, count)| count).sum();
            write_sample(out, &format!("{}_bucket", self.name), &self.with("le", &edge), count);
        }
        self.write_totals(out, times, &counts);
    }

    pub fn write_summary(
        &self,
        out: &mut String,
        times: &Times,
        quantiles: &[f64],
        recent: &Recent,
    ) {
        write_head(out, [self.name, "summary", self.help]);
        let counts = times.counts(Tally::get);
        let recent = recent.of(&counts);
        let total: u64 = recent.iter().map(|(_, count)| count).sum();
        for quantile in quantiles {
            let (rank, mut seen) = ((quantile * total as f64).max(1.0), 0);
            let reached = recent.iter().find(|(_, count)| {
                seen += count;
                seen as f64 >= rank
            });
            let value = reached.map_or(f64::NAN, |(end, _)| self.value(*end));
            write_sample(out, self.name, &self.with("quantile", &quantile.to_string()), value);
        }
        self.write_totals(out, times, &counts);
    }

    fn write_totals(&self, out: &mut String, times: &Times, counts: &Counts) {
        let count: u64 = counts.iter().map(|(_, count)| count).sum();
        let sum = times.sum().as_secs_f64() * 1000.0 * self.scale;
        write_sample(out, &format!("{}_sum", self.name), self.labels, sum);
        write_sample(out, &format!("{}_count", self.name), self.labels, count);
    }

    fn value(&self, micros: u64) -> f64 {
        micros as f64 / 1000.0 * self.scale
    }

    fn with(&self, name: &str, value: &str) -> String {
        let mut labels = self.labels.to_owned();
        _ = write!(labels, "{}{name}=\"{value}\"", if self.labels.is_empty() { "" } else { "," });
        labels
    }
}
