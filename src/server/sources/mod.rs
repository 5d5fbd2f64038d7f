//! Where rules come from. New ones are put in force here, or the old ones kept with the reason.

pub mod files;
pub mod xds;

use std::{sync::Arc, time::Duration};

use metrics::gauge;
use serde::Serialize;

use super::App;
use crate::{
    limiter::Limit,
    rules::{self, Options, Report, Rules, Source},
    telemetry::stats::Total,
};

/// So many rules have series from the start, so that Prometheus sees their first hits as an
/// increase. The rest get theirs when hit.
const EAGER_SERIES: usize = 1000;

/// The last attempt to load rules.
#[derive(Clone, Serialize)]
pub struct Attempt {
    time: String,
    pub error: Option<String>,
}

pub type Loaded = Result<Rules, Report>;

pub fn build(sources: &[Source], options: &Options) -> Loaded {
    let (rules, report) = rules::load(sources, options);
    let Some(rules) = rules else { return Err(report) };
    if options.adopt_counts {
        let all = rules.all();
        let mut limits = all.iter().flat_map(|rule| &rule.policy.limits).peekable();
        if limits.peek().is_some() && !limits.any(Limit::is_plain) {
            tracing::warn!("--adopt-counts shares nothing, as no limit is a plain fixed window");
        }
    }
    report.problems.iter().for_each(|problem| tracing::warn!("{problem}"));
    Ok(rules)
}

/// Returns why the rules were refused. It blocks.
pub fn apply(app: &App, loaded: Loaded) -> Result<(), String> {
    let result = loaded.map(|rules| install(app, rules)).map_err(|report| report.summary());
    app.service.recorder.stats.count(if result.is_ok() {
        Total::Loads
    } else {
        Total::RefusedLoads
    });
    gauge!("weir_rules_stale").set(u8::from(result.is_err()));
    if let Err(cause) = &result {
        tracing::error!(cause, "refused new rules; those in force stay");
    }
    let time = format!("{:.0}", jiff::Timestamp::now());
    *app.last_load.lock() = Some(Attempt { time, error: result.clone().err() });
    result
}

fn install(app: &App, rules: Rules) {
    let (registry, all) = (&app.service.recorder.stats.series, rules.all());
    for (index, rule) in all.iter().enumerate() {
        let eager =
            index < EAGER_SERIES && (rule.policy.unlimited || !rule.policy.limits.is_empty());
        let series = if eager {
            Some(registry.of_rule(rule.name()))
        } else {
            registry.existing(rule.name())
        };
        series.map(|series| rule.series.set(series));
    }
    if all.iter().any(|rule| rule.policy.gives_tickets()) {
        // Now, so that replicas have shared it before any outage.
        app.service.store.secret();
    }
    let has_peers = app.service.store.region_status().is_some_and(|own| !own.peers.is_empty());
    if !has_peers && all.iter().flat_map(|rule| &rule.policy.limits).any(|limit| limit.global) {
        tracing::warn!(
            "there is no --peer, so limits with `scope: global` count this region alone"
        );
    }
    let (count, domains) = (all.len(), rules.domains().len());
    app.controllers.replace(&rules.controllers, &app.service.store);
    let rules = Arc::new(rules);
    if let Some(old) = app.service.rules.swap(Some(rules.clone())) {
        // Freeing many rules takes a while, so it is done here rather than by their last call.
        for _ in (0..200).take_while(|_| Arc::strong_count(&old) > 1) {
            std::thread::sleep(Duration::from_millis(1));
        }
        if rules.hide_more_than(&old) {
            registry.drop_detailed();
            app.service.recorder.recent.take_refused();
            app.service.recorder.fullest.forget();
        }
        drop(old);
        registry.drop_orphans();
    }
    gauge!("weir_rules").set(count as f64);
    tracing::info!(domains, rules = count, "loaded rules");
}
