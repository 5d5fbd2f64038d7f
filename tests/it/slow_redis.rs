//! A real Redis behind a delaying link, callers with Envoy's deadline, and the default timeout.
//!
//! The simulation pins these cases to the hit. Here, a machine that stalls can let a late reply be
//! in time, so each test holds whichever way a call was decided.

use std::{thread::sleep, time::Instant};

use crate::{prelude::*, support::browser::Browser, support::hurried::Hurried};

const TOO_SLOW: &str = "Redis is too slow";

struct Distant {
    redis: Redis,
    link: Proxy,
    rules: String,
}

impl Distant {
    fn new(rules: &str) -> Self {
        let redis = Redis::start();
        Self { link: Proxy::to(redis.port), redis, rules: rules.into() }
    }

    fn setup(&self) -> Setup {
        Setup::new(&self.rules).env("WEIR_REDIS", self.link.url())
    }

    /// What Redis holds for `k=v`, of a yearly limit, once `weir` has handed over and stopped.
    fn usage_after(&self, mut weir: Weir) -> u32 {
        weir.process.signal(Signal::INT);
        wait_until("weir exits", || weir.process.exited().is_some());
        let witness = Setup::new(&self.rules).redis(&self.redis.url()).start();
        1000 - witness.left(request("k=v").limited_to(1000, 6))
    }
}

#[test]
fn a_hit_whose_reply_is_late_counts_once() {
    let distant = Distant::new(&yearly("k", 5, "algorithm: sliding_log"));
    let weir = distant.setup().start();
    let caller = Hurried::to(weir.grpc);
    distant.link.delay(15);
    assert_eq!(
        [(); 7].map(|()| caller.passes("k=v")),
        [true, true, true, true, true, false, false]
    );
    assert!(weir.decided_by("fallback") > 0.0);
    assert_eq!(distant.usage_after(weir), 5);
}

#[test]
fn a_denied_call_whose_reply_is_late_costs_nothing() {
    let distant = Distant::new(&yearly("k", 5, "algorithm: sliding_log, on_store_failure: deny"));
    let weir = distant.setup().start();
    let caller = Hurried::to(weir.grpc);
    distant.link.delay(15);
    let admitted = (0..5).filter(|_| caller.passes("k=v")).count() as u32;
    assert!(admitted < 5 && f64::from(admitted) == weir.decided_by("redis"));
    assert_eq!(distant.usage_after(weir), admitted);
}

#[test]
fn three_replicas_keep_a_bucket_near_its_limit_and_say_that_redis_is_too_slow() {
    let limit = "algorithm: token_bucket, unit: second, requests_per_unit: 20, burst: 5";
    let distant = Distant::new(&format!("- {{key: k, rate_limit: {{{limit}}}}}"));
    let fleet = Weir::fleet(|_| distant.setup());
    let callers = fleet.each_ref().map(|weir| Hurried::to(weir.grpc));
    distant.link.delay(30);
    let (started, mut admitted) = (Instant::now(), 0.0);
    for (number, caller) in (0..900).zip(callers.iter().cycle()) {
        sleep((Duration::from_secs(number) / 300).saturating_sub(started.elapsed()));
        admitted += f64::from(caller.passes("k=v"));
    }
    let allowed = 5.0 + 20.0 * started.elapsed().as_secs_f64();
    eprintln!("admitted {admitted} where {allowed:.0} are allowed");
    assert!((allowed * 0.6..allowed + 9.0).contains(&admitted));

    for weir in &fleet {
        weir.wait_for("weir_redis_slow", &[], 1.0);
        assert_eq!(weir.log().matches(TOO_SLOW).count(), 1, "{}", weir.log());
    }
    let mut page = Browser::open(&url(fleet[0].admin, "/"));
    page.wait_for("verdict", TOO_SLOW);
    page.wait_for("shards", "too slow: replies take ");
    distant.link.delay(0);
    fleet[0].wait_for_log("Redis is quick again");
    assert_eq!(fleet[0].metric("weir_redis_slow", &[]), 0.0);
}

#[test]
fn deny_after_counts_from_when_redis_became_too_slow_and_the_breaker_stays_closed() {
    let distant = Distant::new(&yearly("k", 1_000_000, "on_store_failure: allow, deny_after: 2s"));
    let weir = distant.setup().start();
    let caller = Hurried::to(weir.grpc);
    let started = Instant::now();
    distant.link.delay(400);
    wait_until("calls are refused", || !caller.passes("k=v"));
    assert!(started.elapsed() >= Duration::from_secs(2));

    let trips = || weir.metric("weir_store_latency_seconds_count", &[]);
    let before = trips();
    wait_until("Redis has replied six times more", || {
        assert!(!caller.passes("k=v"));
        trips() >= before + 6.0
    });
    assert_eq!(weir.metric("weir_redis_errors_total", &[]), 0.0);
    assert_eq!(weir.log().matches("WARN").count(), 1, "{}", weir.log());
    assert_has(&weir.log(), &[TOO_SLOW]);
}

#[test]
fn a_caller_with_time_to_wait_is_still_answered_by_a_slow_redis() {
    let distant = Distant::new(&yearly("k", 1_000_000, ""));
    let weir = distant.setup().args("--store-timeout 30s").start();
    let caller = Hurried::to(weir.grpc);
    distant.link.delay(30);
    let mut calls = 0;
    wait_until("Redis is too slow", || {
        calls += u32::from(caller.passes("k=v"));
        weir.log().contains(TOO_SLOW)
    });
    let exact = weir.decided_by("redis");
    assert_eq!((weir.left("k=v"), weir.decided_by("redis")), (1_000_000 - calls, exact + 1.0));
}

#[test]
fn the_batches_behind_an_error_reply_lose_no_hit() {
    let redis = Redis::start();
    let (link, rules) = (Proxy::to(redis.port), yearly("k", 10, ""));
    let weir = Setup::new(&rules).redis(&link.url()).start();
    link.delay(200);
    assert!(weir.passes("k=v"));
    redis.tell("CONFIG SET maxmemory 1");
    std::thread::scope(|threads| {
        for _ in 0..5 {
            threads.spawn(|| assert!(weir.passes("k=v")));
            sleep(Duration::from_millis(20));
        }
    });
    redis.tell("CONFIG SET maxmemory 0");
    let witness = Setup::new(&rules).redis(&redis.url()).start();
    wait_until("all six are counted", || witness.left("k=v") == 4);
}
