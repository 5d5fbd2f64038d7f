//! The text of `/metrics`.

use std::{collections::BTreeMap, sync::Arc};

use axum::{http::header::CONTENT_TYPE, response::Response};
use metrics::gauge;

use super::aside;
use crate::{
    server::{App, call::fullest::Peak},
    store::{RegionStatus, board::Effect, local_now, redis::ShardStatus, ticket::Kind},
    telemetry::{
        mapper::Naming,
        metrics::{RESPONSE_TIME, label, write_family},
        process,
    },
};

pub(super) async fn metrics(app: Arc<App>, naming: Arc<Naming>) -> Response {
    aside(move || {
        let store = &app.service.store;
        gauge!("weir_local_keys").set(store.keys() as f64);
        gauge!("weir_replicas").set(store.shared().map_or(1, |shared| shared.replicas()));
        gauge!("weir_unsettled_keys")
            .set(store.shared().map_or(0, |shared| shared.unsettled_keys()) as f64);
        gauge!("weir_client_bytes").set(app.service.bounds.clients.bytes() as f64);
        gauge!("weir_calls_waiting").set(app.service.bounds.calls_waiting() as f64);
        gauge!("weir_overrides").set(store.board().count(Effect::is_override, local_now()) as f64);
        gauge!("weir_bans").set(store.board().count(Effect::is_ban, local_now()) as f64);
        let mut text = app.metrics.render();
        if naming.has_own_times() {
            text =
                text.split_inclusive('\n').filter(|line| !line.contains(RESPONSE_TIME)).collect();
        }
        naming.write_metrics(&mut text, &app.service.recorder.stats);
        process::write_metrics(&mut text);

        let shards = store.shared().map(|shared| shared.shards()).unwrap_or_default();
        write_family(
            &mut text,
            ["weir_breaker_open", "gauge", "1 while a shard's keys are decided locally."],
            by_shard(&shards, |shard| (!shard.up).into()),
        );
        write_family(
            &mut text,
            ["weir_redis_slow", "gauge", "1 while a shard replies too late for its callers."],
            by_shard(&shards, |shard| shard.slow.into()),
        );
        write_family(
            &mut text,
            [
                "weir_redis_evicted_keys_total",
                "counter",
                "Keys that a shard has evicted, ours or not.",
            ],
            by_shard(&shards, |shard| shard.evicted),
        );
        let factors = app
            .controllers
            .statuses()
            .into_iter()
            .map(|status| (label("controller", &status.name), status.factor));
        write_family(
            &mut text,
            ["weir_adaptive_factor", "gauge", "What a controller multiplies its limits by."],
            factors,
        );
        write_tickets(&mut text, &app);
        write_regions(&mut text, store.region_status());
        ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)
    })
    .await
}

fn write_tickets(text: &mut String, app: &App) {
    for (kind, name, help, ended) in [
        (Kind::Slot, "weir_slots_total", "What became of slots.", "released"),
        (Kind::Reservation, "weir_reservations_total", "What became of reservations.", "settled"),
    ] {
        let events = ["issued", ended, "expired", "ignored"].map(|event| label("event", event));
        write_family(
            text,
            [name, "counter", help],
            events.into_iter().zip(app.service.store.tally().of(kind)),
        );
    }
    let sample = |peak: Peak| {
        (format!("{},{}", label("domain", &peak.domain), label("rule", &peak.rule)), peak.in_use)
    };
    write_family(
        text,
        ["weir_slots_peak", "gauge", "The most slots that one key of a rule had in use lately."],
        app.service.recorder.fullest.peaks().into_iter().map(sample),
    );
}

fn write_regions(text: &mut String, status: Option<RegionStatus>) {
    let peers = || status.iter().flat_map(|status| &status.peers);
    write_family(
        text,
        ["weir_peer_in_reach", "gauge", "1 while a peer's hits get to this region."],
        peers().map(|peer| (label("peer", &peer.name), u8::from(peer.in_reach))),
    );
    write_family(
        text,
        ["weir_peer_lag_seconds", "gauge", "The age of the oldest hit that this region may lack."],
        peers().map(|peer| (label("peer", &peer.name), peer.lag_seconds)),
    );
    write_family(
        text,
        [
            "weir_regions_split",
            "gauge",
            "1 while this region admits only its share of global limits.",
        ],
        status.iter().map(|status| ("", u8::from(status.split))),
    );
}

/// One sample for each address, which the main Redis and the one for seconds may share.
fn by_shard(shards: &[ShardStatus], value: fn(&ShardStatus) -> u64) -> BTreeMap<String, u64> {
    let mut samples = BTreeMap::new();
    for shard in shards {
        let sample = samples.entry(label("shard", &shard.address)).or_default();
        *sample = value(shard).max(*sample);
    }
    samples
}
