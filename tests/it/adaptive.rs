//! Controllers, with a real Prometheus that scrapes a backend.
//!
//! How soon a controller gets somewhere is tested on a virtual clock, in `src/server/adaptive`.

use std::sync::{Arc, Mutex};

use tokio_util::task::AbortOnDropHandle;

use crate::{prelude::*, support::browser::Browser, support::prometheus::Prometheus};

/// A backend's metrics, and the Prometheus that scrapes them.
struct Backend {
    metrics: Arc<Mutex<String>>,
    prometheus: Prometheus,
    _exporter: AbortOnDropHandle<std::io::Result<()>>,
}

impl Backend {
    fn start() -> Self {
        let (metrics, port) = (Arc::<Mutex<String>>::default(), free_port());
        let scraped = metrics.clone();
        let routes = axum::Router::new()
            .fallback(move || std::future::ready(scraped.lock().unwrap().clone()));
        let listener = RUNTIME.block_on(tokio::net::TcpListener::bind(("127.0.0.1", port)));
        let exporter = RUNTIME.spawn(axum::serve(listener.unwrap(), routes).into_future());
        let prometheus = Prometheus::scraping(port);
        Self { metrics, prometheus, _exporter: AbortOnDropHandle::new(exporter) }
    }

    fn export(&self, metrics: &str) {
        *self.metrics.lock().unwrap() = format!("{metrics}\n");
    }

    /// A limit on `k`, and its controller.
    fn rules(&self, limit: &str, controller: &str) -> String {
        let limit = domain(&format!("- {{key: k, rate_limit: {{adaptive: backend, {limit}}}}}"));
        let url = format!("http://user:hunter2@127.0.0.1:{}/", self.prometheus.port);
        format!("{limit}controllers: [{{name: backend, prometheus: '{url}', {controller}}}]")
    }
}

fn factor(weir: &Weir) -> f64 {
    weir.metric("weir_adaptive_factor", &["backend"])
}

/// The factor before and after each change that a replica has logged.
fn logged_changes(weir: &Weir) -> Vec<(f64, f64)> {
    let number = |line: &str, name| line.split_once(name)?.1.split(' ').next()?.parse().ok();
    let change = |line| Some((number(line, " from=")?, number(line, " to=")?));
    weir.log().lines().filter_map(change).collect()
}

#[test]
fn two_replicas_bring_the_load_under_what_the_backend_takes_hold_it_and_recover() {
    let (backend, redis) = (Backend::start(), Redis::start());
    let signals = "interval: 200ms, signals: [
        {name: errors, query: 'failed / requests', low: 0.001, high: 0.02},
        {name: busy, query: 'requests / capacity', low: 0.7, high: 0.95}]";
    let rules = backend.rules("unit: year, requests_per_unit: 1000", signals);
    let fleet = [(); 2].map(|()| Setup::new(&rules).redis(&redis.url()).start());

    // A round stands for a second: 1,100 hits on a new key, of which the backend gets those that pass.
    let mut rounds = 0;
    let mut round = |capacity: usize| {
        rounds += 1;
        let requests = 25 * in_turn(&fleet, 44, request(&format!("k={rounds}")).hits(25));
        let failed = requests.saturating_sub(capacity);
        backend.export(&format!("requests {requests}\nfailed {failed}\ncapacity {capacity}"));
        requests
    };
    assert_eq!(round(400), 1000);

    // Each step asks for the value and the age of both signals.
    let steps = || backend.prometheus.queries() / 4.0;
    let (mut held, mut since) = (1.0, steps());
    wait_until("both hold one factor for twenty steps, between the thresholds", || {
        let is_between = (281..=380).contains(&round(400));
        if !is_between || fleet.iter().any(|weir| factor(weir) != held) {
            (held, since) = (factor(&fleet[0]), steps());
        }
        steps() >= since + 20.0
    });

    wait_until("the limit is back", || round(100_000) >= 1000);
    // A replica can miss a step of the other's. So no one line is sure to be in a log, but each kind is.
    for weir in &fleet {
        weir.wait_for_log(", above ");
        weir.wait_for_log("every signal is low");
    }
    let cut_by_a_quarter = |(from, to): (f64, f64)| (to / from - 0.75).abs() < 1e-9;
    assert!(fleet.iter().flat_map(logged_changes).any(cut_by_a_quarter));
}

#[test]
fn a_factor_outlasts_a_reload_and_returns_to_one_when_its_signal_is_missing_nan_or_stale() {
    let mut backend = Backend::start();
    let signals =
        "interval: 100ms, floor: 0.5, decrease: 0.5, signals: [{query: load, low: 1, high: 2}]";
    let limit = "unit: year, requests_per_unit: 100";
    let weir = Weir::start(&backend.rules(limit, signals));
    let overload = |backend: &Backend| {
        backend.export("load 9");
        weir.wait_for("weir_adaptive_factor", &[], 0.5);
    };
    let status_on_return = || {
        weir.wait_for("weir_adaptive_factor", &[], 1.0);
        get(weir.admin, "/api/status").1
    };

    overload(&backend);
    // Between the thresholds, a factor that the reload had lost would not come back.
    backend.export("load 1.5");
    weir.rewrite(&(backend.rules(limit, signals) + "\n# changed"));
    assert_eq!((factor(&weir), weir.left("k=v")), (0.5, 50));
    Browser::open(&url(weir.admin, "/")).wait_for("controllers", "load is 9.0000, above 2 0.50");

    weir.rewrite(&backend.rules(limit, &format!("stale_after: 1s, {signals}")));
    for (sample, cause) in [("", "no series"), ("load NaN", "NaN"), ("load 9 SOON", " s old")] {
        // A scrape that comes too late is a cause of its own, and so is tried again.
        wait_until(&format!("the factor has returned for {cause:?}"), || {
            overload(&backend);
            let soon = jiff::Timestamp::now().as_millisecond() + 500;
            backend.export(&sample.replace("SOON", &soon.to_string()));
            let status = status_on_return();
            status.contains("load has no value") && status.contains(cause)
        });
        assert_eq!(weir.left("k=v"), 100);
    }
    overload(&backend);
    backend.prometheus.process.kill();
    let status = status_on_return();
    assert_has(&status, &["load has no value", "Connection refused"]);
    assert_eq!(weir.left("k=v"), 100);
    assert!(!(weir.log() + &status).contains("hunter2"));
}

#[test]
fn what_is_learned_of_the_whole_fleets_traffic_is_shown_and_outlasts_every_replica() {
    let (backend, redis) = (Backend::start(), Redis::start());
    backend.export("errors 0");
    let signals = "learn: true, ceiling: 1, interval: 500ms, stale_after: 2s, signals: [{query: errors, low: 0, high: 1%}]";
    let rules = backend.rules(
        "algorithm: token_bucket, unit: second, requests_per_unit: 1000, burst: 300",
        signals,
    );
    let start = || Setup::new(&rules).redis(&redis.url()).start();
    let learned = |weir: &Weir| {
        let status: serde_json::Value =
            serde_json::from_str(&get(weir.admin, "/api/status").1).unwrap();
        status["controllers"][0]["learned"].as_str().unwrap().to_owned()
    };
    let fleet = [start(), start()];
    let offer_until = |what, done: &dyn Fn() -> bool| {
        wait_until(what, || {
            fleet.iter().cycle().take(8).for_each(|weir| _ = weir.passes(request("k=v").hits(25)));
            done()
        });
    };
    // Each replica admits half of the 1,000, and the rate that is known only rises.
    offer_until("the rates of both are added up", &|| {
        let known = learned(&fleet[0]);
        let rate = known.strip_prefix("at least ").and_then(|rest| rest.split(' ').next());
        rate.is_some_and(|rate| rate.parse::<u32>().unwrap() > 750)
    });

    // The backend fails until the controller has noticed, and again should it forget.
    offer_until("both know the capacity", &|| {
        let has_to_fail = learned(&fleet[0]).starts_with("at least");
        backend.export(if has_to_fail { "errors 0.5" } else { "errors 0" });
        !has_to_fail && fleet.iter().all(|weir| learned(weir).contains("failed at"))
    });
    drop(fleet);
    let key = redis.ask::<Vec<String>>("KEYS *controller*").remove(0);
    assert!(redis.ask::<u64>(&format!("TTL {key}")) > 30 * 86_400);
    let later = start();
    wait_until("it is known again", || learned(&later).contains("failed at"));
    Browser::open(&url(later.admin, "/")).wait_for("controllers", "hits a second: well at");
}
