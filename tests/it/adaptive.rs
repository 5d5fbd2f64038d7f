//! Controllers, with a real Prometheus that scrapes a backend.

use std::{
    sync::{Arc, Mutex},
    time::Instant,
};

use tokio_util::task::AbortOnDropHandle;

use crate::{prelude::*, support::browser::Browser, support::prometheus::Prometheus};

/// Serves what `metrics` gives.
fn exporter(
    metrics: impl Fn() -> String + Clone + Send + Sync + 'static,
) -> (u16, AbortOnDropHandle<std::io::Result<()>>) {
    let port = free_port();
    let listener = RUNTIME.block_on(tokio::net::TcpListener::bind(("127.0.0.1", port))).unwrap();
    let routes = axum::Router::new().fallback(move || std::future::ready(metrics()));
    (port, AbortOnDropHandle::new(RUNTIME.spawn(axum::serve(listener, routes).into_future())))
}

fn rules(limit: &str, prometheus: u16, controller: &str) -> String {
    let descriptor = domain(&format!("- {{key: k, rate_limit: {{adaptive: backend, {limit}}}}}"));
    format!(
        "{descriptor}controllers: [{{name: backend, prometheus: 'http://user:hunter2@127.0.0.1:{prometheus}/', {controller}}}]"
    )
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

/// Fails the requests beyond `capacity` a second, after half a second's worth of slack.
struct Backend {
    capacity: f64,
    queue: (f64, Instant),
    requests: u32,
    errors: u32,
}

impl Backend {
    fn serve(&mut self, requests: u32) {
        let (queue, at) = self.queue;
        let queue = (queue - at.elapsed().as_secs_f64() * self.capacity).max(0.0);
        let served = requests.min((self.capacity / 2.0 - queue).max(0.0) as u32);
        self.queue = (queue + f64::from(served), Instant::now());
        (self.requests, self.errors) = (self.requests + requests, self.errors + requests - served);
    }
}

#[test]
fn two_replicas_bring_the_rate_under_what_the_backend_takes_hold_it_and_recover() {
    const LIMIT: f64 = 1000.0;
    const CAPACITY: f64 = 400.0;
    let backend = Arc::new(Mutex::new(Backend {
        capacity: CAPACITY,
        queue: (0.0, Instant::now()),
        requests: 0,
        errors: 0,
    }));
    let scraped = backend.clone();
    let (port, _exporter) = exporter(move || {
        let Backend { capacity, requests, errors, .. } = *scraped.lock().unwrap();
        format!("requests_total {requests}\nerrors_total {errors}\ncapacity {capacity}\n")
    });
    let (prometheus, redis) = (Prometheus::scraping(port), Redis::start());
    let signals = "interval: 500ms, signals: [
        {name: errors, query: 'rate(errors_total[1s]) / rate(requests_total[1s])', low: 0.001, high: 0.02},
        {name: busy, query: 'rate(requests_total[1s]) / capacity', low: 0.7, high: 0.95}]";
    let rules = rules(
        "algorithm: token_bucket, unit: second, requests_per_unit: 1000, burst: 200",
        prometheus.port,
        signals,
    );
    let fleet = [(); 2].map(|()| Setup::new(&rules).redis(&redis.url()).start());

    // Offers far more than the limit, in few calls, until `done` says so of the factor.
    let offer_until = |what, done: &mut dyn FnMut(f64) -> bool| {
        wait_until(what, || {
            for weir in fleet.iter().cycle().take(8) {
                let admitted = if weir.passes(request("k=v").hits(10)) { 10 } else { 0 };
                backend.lock().unwrap().serve(admitted);
            }
            done(factor(&fleet[0]))
        });
    };
    let totals =
        || backend.lock().map(|backend| [backend.requests, backend.errors].map(f64::from)).unwrap();
    offer_until("the limit is under the capacity", &mut |factor| factor * LIMIT < CAPACITY * 0.95);
    assert!(totals()[1] > 0.0);
    let settling = Instant::now();
    offer_until("the backend's queue has drained", &mut |_| settling.elapsed().as_secs() >= 2);

    let (started, before, mut factors) = (Instant::now(), totals(), Vec::new());
    offer_until("it has held for twenty steps", &mut |factor| {
        factors.push(factor);
        started.elapsed().as_secs() >= 10
    });
    let [rate, failing] =
        [0, 1].map(|index| (totals()[index] - before[index]) / started.elapsed().as_secs_f64());
    factors.sort_by(f64::total_cmp);
    let (lowest, highest) = (factors[0], factors[factors.len() - 1]);
    eprintln!(
        "held {rate:.0} a second, {failing:.1} failing, with the factor from {lowest:.3} to {highest:.3}"
    );
    assert!(
        (CAPACITY / 2.0..CAPACITY).contains(&rate)
            && failing < rate / 100.0
            && highest / lowest < 2.0
    );
    wait_until("the replicas agree", || factor(&fleet[0]) == factor(&fleet[1]));

    backend.lock().unwrap().capacity = 100.0 * LIMIT;
    offer_until("the limit is back", &mut |factor| factor >= 1.0);

    // The first step can be a rise, as the load has only just begun, and a replica can miss a step
    // of the other's. So no one line is sure to be in a log, but each kind is.
    for weir in &fleet {
        weir.wait_for_log(", above ");
        weir.wait_for_log("every signal is low");
    }
    let cut_by_a_quarter = |(from, to): (f64, f64)| (to / from - 0.75).abs() < 1e-9;
    assert!(fleet.iter().flat_map(logged_changes).any(cut_by_a_quarter));
}

#[test]
fn a_missing_nan_or_stale_signal_returns_the_factor_to_one() {
    let text = Arc::new(Mutex::new(String::new()));
    let scraped = text.clone();
    let (port, _exporter) = exporter(move || scraped.lock().unwrap().clone());
    let mut prometheus = Prometheus::scraping(port);
    let signals = "interval: 100ms, stale_after: 1s, floor: 0.5, decrease: 0.5, signals: [{query: load, low: 1, high: 2}]";
    let rules = rules("unit: year, requests_per_unit: 100", prometheus.port, signals);
    let weir = Weir::start(&rules);
    let overload = || {
        *text.lock().unwrap() = "load 9\n".into();
        weir.wait_for("weir_adaptive_factor", &[], 0.5);
    };
    let returns_for = |cause: &str| {
        weir.wait_for("weir_adaptive_factor", &[], 1.0);
        assert_has(&get(weir.admin, "/api/status").1, &["load has no value", cause]);
        assert_eq!(weir.left("k=v"), 100);
    };

    overload();
    weir.rewrite(&(rules.clone() + "\n# changed"));
    assert_eq!((factor(&weir), weir.left("k=v")), (0.5, 50));
    Browser::open(&url(weir.admin, "/")).wait_for("controllers", "load is 9.0000, above 2 0.50");
    for (metrics, cause) in [("", "no series"), ("load NaN\n", "NaN")] {
        *text.lock().unwrap() = metrics.into();
        returns_for(cause);
        overload();
    }
    *text.lock().unwrap() = format!("load 9 {}\n", jiff::Timestamp::now().as_millisecond() + 500);
    returns_for(" s old");
    overload();
    prometheus.process.kill();
    returns_for("Connection refused");
    assert!(!(weir.log() + &get(weir.admin, "/api/status").1).contains("hunter2"));
}

#[test]
fn what_is_learned_of_the_whole_fleets_traffic_is_shown_and_outlasts_every_replica() {
    let text = Arc::new(Mutex::new("errors 0\n".to_owned()));
    let scraped = text.clone();
    let (port, _exporter) = exporter(move || scraped.lock().unwrap().clone());
    let (prometheus, redis) = (Prometheus::scraping(port), Redis::start());
    let signals = "learn: true, ceiling: 1, interval: 500ms, stale_after: 2s, signals: [{query: errors, low: 0, high: 1%}]";
    let rules = rules(
        "algorithm: token_bucket, unit: second, requests_per_unit: 1000, burst: 300",
        prometheus.port,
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

    *text.lock().unwrap() = "errors 0.5\n".into();
    offer_until("the limit is cut", &|| !learned(&fleet[0]).starts_with("at least"));
    *text.lock().unwrap() = "errors 0\n".into();
    offer_until("both know the capacity", &|| {
        fleet.iter().all(|weir| learned(weir).contains("failed at"))
    });
    drop(fleet);
    let key = redis.ask::<Vec<String>>("KEYS *controller*").remove(0);
    assert!(redis.ask::<u64>(&format!("TTL {key}")) > 30 * 86_400);
    let later = start();
    wait_until("it is known again", || learned(&later).contains("failed at"));
    Browser::open(&url(later.admin, "/")).wait_for("controllers", "hits a second: well at");
}
