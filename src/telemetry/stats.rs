//! What envoyproxy/ratelimit counts too. Each counter has two names: one for Prometheus, and the
//! dotted one that StatsD, a mapper and `/stats` go by.

use std::{collections::BTreeMap, fmt::Write};

use super::{
    metrics::write_family,
    series::{COUNTS, Count, Registry, Tally},
    times::Times,
};

/// A counter's last word in both its names, and its help.
const OF_SERIES: [(Count, &str, &str); 8] = [
    (Count::Total, "total_hits", "Hits asked for."),
    (Count::Within, "within_limit", "Hits admitted."),
    (Count::Near, "near_limit", "Hits in the last part of the allowance."),
    (Count::Over, "over_limit", "Hits beyond the limit."),
    (Count::Shadow, "shadow_mode", "Hits beyond the limit that shadow mode let pass."),
    (Count::Remembered, "over_limit_with_local_cache", "Hits refused without asking Redis."),
    (Count::Refunded, "total_negative_hits", "Hits that callers gave back."),
    (Count::DomainNotFound, "domain_not_found", "Descriptors of a domain that has no rules."),
];

/// A counter of the whole service.
#[derive(Clone, Copy)]
pub enum Total {
    Requests,
    Errors,
    Loads,
    RefusedLoads,
    Shadowed,
}

/// For each of those: its dotted name; its name after `ratelimit_service_`; labels; and help.
const OF_SERVICE: [[&str; 4]; 5] = [
    [
        "ratelimit_server.ShouldRateLimit.total_requests",
        "total_requests",
        METHOD,
        "Calls received.",
    ],
    [
        "ratelimit.service.call.should_rate_limit.service_error",
        ERRORS,
        r#"err_type="service_error""#,
        "Calls answered with an error.",
    ],
    [
        "ratelimit.service.config_load_success",
        "config_load_success",
        "",
        "Times that rules loaded.",
    ],
    [
        "ratelimit.service.config_load_error",
        "config_load_error",
        "",
        "Times that rules were refused.",
    ],
    [
        "ratelimit.service.global_shadow_mode",
        "global_shadow_mode",
        "",
        "Calls that only SHADOW_MODE let pass.",
    ],
];
const ERRORS: &str = "should_rate_limit_error";
pub const METHOD: &str = r#"grpc_method="ShouldRateLimit""#;

#[derive(Clone, Copy, Default)]
pub struct Spelling {
    /// Dots within a key or value become `_`, and so start no new level.
    pub plain_dots: bool,
    /// Whether `over_limit_with_local_cache` has a dotted name. The usual mappers add it to
    /// `over_limit`, so it is left out where envoyproxy/ratelimit would have had no such cache.
    pub local_cache: bool,
}

#[derive(Default)]
pub struct Stats {
    pub series: Registry,
    pub times: Box<Times>,
    totals: [Tally; OF_SERVICE.len()],
    spelling: Spelling,
}

/// Whether a series shows this count while it is 0, so that its first hits are seen as an increase.
fn shows_zero(count: Count) -> bool {
    !matches!(count, Count::Remembered | Count::Refunded | Count::DomainNotFound)
}

impl Stats {
    pub fn new(spelling: Spelling) -> Self {
        Self { spelling, ..Self::default() }
    }

    pub fn count(&self, total: Total) {
        self.totals[total as usize].add(1);
    }

    pub fn total(&self, total: Total) -> u64 {
        self.totals[total as usize].get()
    }

    /// The counters by their dotted names, each as `read` gives it, if it does. A series that is named
    /// `by_requests` can bear the name of a rule's, and then they add up.
    pub fn dotted(
        &self,
        by_requests: bool,
        read: impl Fn(&Tally) -> Option<u64>,
    ) -> BTreeMap<String, u64> {
        let mut counters = BTreeMap::<String, u64>::new();
        for series in self.series.all(by_requests) {
            let mut stem = None;
            for (count, word, _) in OF_SERIES {
                let listed = count != Count::Remembered || self.spelling.local_cache;
                let of_a_rule = !series.name.levels.is_empty();
                if let Some(value) = read(&series.counts[count as usize])
                    && listed
                    && (value > 0 || (of_a_rule && shows_zero(count)))
                {
                    let stem =
                        stem.get_or_insert_with(|| series.name.dotted(self.spelling.plain_dots));
                    *counters
                        .entry(format!("ratelimit.service.rate_limit.{stem}.{word}"))
                        .or_default() += value;
                }
            }
        }
        for ([name, ..], tally) in OF_SERVICE.into_iter().zip(&self.totals) {
            counters.extend(read(tally).map(|value| (name.into(), value)));
        }
        counters
    }

    /// The text of `/stats`.
    pub fn text(&self, by_requests: bool) -> String {
        let mut out = String::new();
        for (name, value) in self.dotted(by_requests, |tally| Some(tally.get())) {
            _ = writeln!(out, "{name}: {value}");
        }
        out
    }

    /// Writes the counters for Prometheus. Where a mapper names the others, `only_weirs` is set.
    pub fn write_metrics(&self, out: &mut String, only_weirs: bool) {
        // By labels, and whether they are a rule's.
        let mut sums = BTreeMap::<(String, bool), [u64; COUNTS]>::new();
        for series in self.series.all(true) {
            let labels = series.name.labels(self.spelling.plain_dots);
            let sums = sums.entry((labels, !series.name.levels.is_empty())).or_default();
            for (sum, count) in sums.iter_mut().zip(&series.counts) {
                *sum += count.get();
            }
        }
        let of = |count: Count, zeros: bool| {
            sums.iter().filter_map(move |((labels, of_a_rule), sums)| {
                Some((labels, sums[count as usize]))
                    .filter(|(_, sum)| *sum > 0 || (zeros && *of_a_rule))
            })
        };
        let overage = ["weir_overage_hits_total", "counter", "Hits admitted as overage."];
        write_family(out, overage, of(Count::Overage, false));
        if only_weirs {
            return;
        }
        for (count, word, help) in OF_SERIES {
            let name = format!("ratelimit_service_rate_limit_{word}");
            write_family(out, [&name, "counter", help], of(count, shows_zero(count)));
        }
        for ([_, name, labels, help], tally) in OF_SERVICE.into_iter().zip(&self.totals) {
            // Dashboards expect this series. It stays at 0, as a failure of Redis fails no call.
            let never = (name == ERRORS).then_some((r#"err_type="redis_error""#, 0));
            let samples = never.into_iter().chain([(labels, tally.get())]);
            write_family(out, [&format!("ratelimit_service_{name}"), "counter", help], samples);
        }
    }
}
