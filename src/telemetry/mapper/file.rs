//! Reads a mapping file in the format of Prometheus's statsd_exporter.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use super::{Mapper, Mapping, Observer, timer::BUCKETS};
use crate::telemetry::go_regex;

const QUANTILES: [f64; 3] = [0.5, 0.9, 0.99];

#[derive(Default, Deserialize)]
#[serde(default)]
struct File {
    defaults: Entry,
    mappings: Vec<Entry>,
}

/// A mapping, or the defaults of all. Other fields are passed over, as statsd_exporter does.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Entry {
    r#match: String,
    match_type: Option<MatchType>,
    match_metric_type: Option<MetricType>,
    glob_disable_ordering: bool,
    action: Option<Action>,
    name: String,
    labels: BTreeMap<String, String>,
    help: Option<String>,
    scale: Option<f64>,
    observer_type: Option<ObserverType>,
    histogram_options: Options,
    summary_options: Options,
    // Older names of the last three.
    timer_type: Option<ObserverType>,
    buckets: Option<Vec<f64>>,
    quantiles: Option<Vec<Quantile>>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Options {
    buckets: Option<Vec<f64>>,
    quantiles: Option<Vec<Quantile>>,
}

#[derive(Deserialize)]
struct Quantile {
    quantile: f64,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum MatchType {
    Glob,
    Regex,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MetricType {
    Counter,
    Gauge,
    #[serde(alias = "timer")]
    Observer,
}

#[derive(PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Action {
    Map,
    Drop,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum ObserverType {
    Histogram,
    Summary,
}

pub fn parse(text: &str) -> Result<Mapper> {
    let File { defaults, mut mappings } = serde_saphyr::from_str(text)?;
    let is_regex =
        |entry: &Entry| entry.match_type.or(defaults.match_type) == Some(MatchType::Regex);
    // Globs come first. Without their order, a plain word beats a `*`, from the left.
    mappings.sort_by_cached_key(|entry| {
        let by_stars = defaults.glob_disable_ordering && !is_regex(entry);
        let stars = entry.r#match.split('.').filter(|_| by_stars).map(|word| word == "*");
        (is_regex(entry), stars.collect::<Vec<_>>())
    });
    let mapping = |entry: &Entry| {
        entry
            .mapping(is_regex(entry), &defaults)
            .with_context(|| format!("the mapping of {:?}", entry.r#match))
    };
    let mappings = mappings.iter().map(mapping).collect::<Result<_>>()?;
    Ok(Mapper { mappings, observer: defaults.observer(&defaults), recent: Default::default() })
}

impl Entry {
    fn mapping(&self, is_regex: bool, defaults: &Self) -> Result<Mapping> {
        let drops = self.action == Some(Action::Drop);
        ensure!(drops || !self.name.is_empty(), "it has no `name`");
        for label in self.labels.keys() {
            let valid =
                *label == super::escape(label) && !label.is_empty() && !label.starts_with("__");
            ensure!(valid && label != "le" && label != "quantile", "{label:?} cannot name a label");
        }
        let word = |word: &str| if word == "*" { "([^.]*)".into() } else { regex::escape(word) };
        let glob =
            || format!("^{}$", self.r#match.split('.').map(word).collect::<Vec<_>>().join(r"\."));
        Ok(Mapping {
            pattern: go_regex(&if is_regex { self.r#match.clone() } else { glob() })?,
            only: self.match_metric_type,
            name: (!drops).then(|| self.name.clone()),
            labels: self.labels.clone(),
            help: self.help.clone(),
            scale: self.scale.unwrap_or(1.0),
            observer: self.observer(defaults),
        })
    }

    fn observer(&self, defaults: &Self) -> Observer {
        let both = [self, defaults].into_iter();
        let kind = both.clone().find_map(|entry| entry.observer_type.or(entry.timer_type));
        let in_order = |mut numbers: Vec<f64>| {
            numbers.retain(|number| number.is_finite());
            numbers.sort_by(f64::total_cmp);
            numbers.dedup();
            numbers
        };
        if kind == Some(ObserverType::Histogram) {
            let mut given =
                both.flat_map(|entry| [&entry.histogram_options.buckets, &entry.buckets]).flatten();
            return Observer::Histogram(in_order(given.next().cloned().unwrap_or(BUCKETS.into())));
        }
        let mut given =
            both.flat_map(|entry| [&entry.summary_options.quantiles, &entry.quantiles]).flatten();
        let quantiles = given.next().map(|list| list.iter().map(|item| item.quantile).collect());
        Observer::Summary(in_order(quantiles.unwrap_or(QUANTILES.into())))
    }
}
