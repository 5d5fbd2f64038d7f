//! The data behind the status page.

use std::cmp::Reverse;

use serde_json::{Value, json};

use crate::{
    rules::{Rule, printable},
    server::{
        App,
        call::recent_traffic::Unmatched,
        reports::{Aged, Hour, Totals, this_minute},
    },
    store::ticket::Kind,
    telemetry::series::Count,
};

/// Of more rules than this, the busiest are listed.
const MOST_RULES: usize = 200;

/// Without `values`, it leaves out all that came from requests.
pub fn snapshot(app: &App, reports: &[Aged], values: bool) -> Value {
    let (rules, store) = (app.service.rules().unwrap_or_default(), &app.service.store);
    let count = |rule: &Rule, count| rule.series.get().map_or(0, |series| series.get(count));
    let mut listed = rules.all();
    let rule_count = listed.len();
    if rule_count > MOST_RULES {
        listed.sort_by_cached_key(|rule| {
            Reverse(count(rule, Count::Admitted) + count(rule, Count::Refused))
        });
        listed.truncate(MOST_RULES);
    }
    let rule = |rule: &Rule| {
        json!({
            "domain": &*rule.domain,
            "rule": rule.name().path(),
            "limit": rule.policy.to_string(),
            "place": rule.place.to_string(),
        })
    };
    let unmatched = |Unmatched { domain, entries, count, seen }| {
        json!({
            "domain": printable(&domain),
            "descriptor": rules.show(&entries),
            "why": rules.mismatch(&domain, &entries)?,
            "count": count,
            "seconds_ago": seen.elapsed().as_secs(),
        })
        .into()
    };
    let recent = &app.service.recorder.recent;
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "shadow": app.service.behaviour.shadow,
        "fleet": Totals::of(reports),
        "hour": Hour::of(reports, this_minute(), |key| values && !rules.would_hide(&key.descriptor)),
        "domains": rules.domains().iter().take(MOST_RULES).map(|own| &*own.name).collect::<Vec<_>>(),
        "last_load": *app.last_load.lock(),
        "replicas": store.shared().map(|shared| shared.replicas()),
        "shards": store.shared().map(|shared| shared.shards()),
        "region": store.region_status(),
        "local_keys": store.keys(),
        "controllers": app.controllers.statuses(),
        "rule_count": rule_count,
        "rules": listed.into_iter().map(rule).collect::<Value>(),
        "tickets": [store.tally().of(Kind::Slot), store.tally().of(Kind::Reservation)],
        "fullest": values.then(|| app.service.recorder.fullest.peaks()),
        "unmatched": values.then(|| recent.recent_unmatched().into_iter().filter_map::<Value, _>(unmatched).collect::<Value>()),
    })
}
