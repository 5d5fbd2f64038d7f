//! HTTP through the real Envoy.

use serde_json::json;

use crate::{prelude::*, support::envoy::Config};

#[test]
fn envoy_is_limited_on_a_cluster_whatever_its_cluster_is_called() {
    let cluster = Cluster::start();
    let weir =
        Setup::new(&yearly("user", 3, "algorithm: token_bucket")).redis(&cluster.url()).start();
    let names = ["weir", "outbound|8081||ratelimit.default.svc.cluster.local", "extension/ns/name"];
    for (index, name) in names.into_iter().enumerate() {
        let envoy = Config { cluster: name, ..Config::by_user(weir.grpc) }.start();
        let long = "x".repeat(50_000);
        for value in [&b"alice"[..], b"caf\xE9", b"caf\xE8", long.as_bytes()] {
            let header = [format!("x-user: {index}").as_bytes(), value].concat();
            assert_eq!(envoy.statuses(header), [200, 200, 200, 429, 429], "{name}");
        }
    }
    assert_eq!(cluster.nodes.iter().map(|node| node.counters().len()).sum::<usize>(), 12);
    assert_eq!(weir.decided_by("fallback"), 0.0);
}

#[test]
fn envoy_is_limited_through_three_replicas_on_a_cluster() {
    let cluster = Cluster::start();
    let fleet = Weir::fleet(|_| Setup::new(&yearly("user", 4, "")).redis(&cluster.url()));
    let replicas = fleet.iter().map(|weir| weir.grpc).collect();
    let envoy = Config { replicas, ..Config::by_user(0) }.start();
    for user in 0..10 {
        assert_eq!(envoy.statuses(format!("x-user: {user}")), [200, 200, 200, 200, 429, 429]);
    }
    assert!(fleet.iter().all(|weir| weir.decided_by("redis") >= 10.0));
}

#[test]
fn envoy_is_limited_through_googles_client_when_it_compresses() {
    let weir = Weir::start(&yearly("user", 3, ""));
    for (name, number) in [("deflate", 1), ("gzip", 2)] {
        let grpc_service = Some(json!({"google_grpc": {
            "target_uri": format!("127.0.0.1:{}", weir.grpc),
            "stat_prefix": "weir",
            "channel_args": {"args": {"grpc.default_compression_algorithm": {"int_value": number}}},
        }}));
        let envoy = Config { grpc_service, ..Config::by_user(weir.grpc) }.start();
        // It compresses only what shrinks by it.
        for value in ["a".to_owned(), "a".repeat(200), "a".repeat(50_000)] {
            assert_eq!(envoy.statuses(format!("x-user: {name}{value}")), [200, 200, 200, 429, 429]);
        }
    }
}

#[test]
fn headers_and_the_body_arrive_once_each() {
    let weir = Weir::start(
        &(domain(&yearly("user", 1, "")) + "response: {headers: x-ratelimit, body: json}"),
    );
    let envoy = Config::by_user(weir.grpc).start();
    let [admitted, refused] = [(); 2].map(|()| envoy.get("x-user: a"));
    assert_eq!((admitted.status, admitted.body.as_str(), refused.status), (200, "hello", 429));
    for reply in [&admitted, &refused] {
        assert_eq!(
            [reply.header("x-ratelimit-limit"), reply.header("x-ratelimit-remaining")],
            [["1"], ["0"]]
        );
        assert_eq!(reply.header("x-ratelimit-reset").len(), 1);
    }
    assert_eq!([admitted.header("retry-after").len(), refused.header("retry-after").len()], [0, 1]);
    assert_eq!(
        [admitted.header("content-type"), refused.header("content-type")],
        [["text/plain"], ["application/json"]]
    );
    assert_eq!(
        serde_json::from_str::<serde_json::Value>(&refused.body).unwrap()["error"],
        "rate_limited"
    );
}

#[test]
fn a_token_budget_is_charged_after_the_response_and_refunded() {
    let redis = Redis::start();
    let weir = Setup::new(&yearly("user", 1000, "algorithm: token_bucket, charge: always"))
        .redis(&redis.url())
        .start();
    let mut config = Config::by_user(weir.grpc);
    let actions = config.rate_limits[0]["actions"].clone();
    config.rate_limits = json!([
        {"actions": actions, "hits_addend": {"number": 0}},
        {"actions": actions, "hits_addend": {"format": "%REQ(x-used)%"}, "apply_on_stream_done": true},
        {"actions": actions, "hits_addend": {"format": "%REQ(x-back)%", "is_negative_hits": true}, "apply_on_stream_done": true},
    ]);
    let envoy = config.start();
    let mut calls = 0.0;
    let mut status = |header: &str| {
        let status = envoy.get(format!("x-user: a\r\n{header}")).status;
        calls += 2.0;
        weir.wait_for("weir_decisions_total", &[], calls);
        status
    };
    assert_eq!(
        ["x-used: 700", "x-used: 500", "x-back: 450", "x-used: 50"].map(&mut status),
        [200, 200, 429, 200]
    );
    assert_eq!(weir.left("user=a"), 200);
}

#[test]
fn envoys_access_log_names_the_limit_that_decided() {
    let limits = "[{name: roomy, requests_per_unit: 9}, {name: tight, requests_per_unit: 1}]";
    let rules = format!(
        "- {{key: user, defaults: {{unit: year}}, rate_limits: {limits}}}
- {{key: user, value: new, shadow_mode: true, rate_limit: {{unit: year, requests_per_unit: 0, name: trial}}}}"
    );
    let weir = Weir::start(&(domain(&rules) + "response: {metadata: true}"));
    let fields = ["code", "rule", "limit", "remaining", "shadow", "reset_seconds"]
        .map(|name| format!("%DYNAMIC_METADATA(envoy.filters.http.ratelimit:weir:{name})%"));
    let access_log = Some(format!("%RESPONSE_CODE% {}", fields.join(" ")));
    let envoy = Config { access_log, ..Config::by_user(weir.grpc) }.start();
    assert_eq!((envoy.statuses("x-user: a"), envoy.statuses("x-user: new")), ([200, 429], [200]));
    wait_until("Envoy has logged them", || envoy.process.log().contains("trial"));
    assert_has(
        &envoy.process.log(),
        &[
            "200 OK user tight 0 false ",
            "429 OVER_LIMIT user tight 0 false ",
            "200 OVER_LIMIT user=new trial 0 true ",
        ],
    );
}

#[test]
fn the_upstream_is_told_what_is_left_and_when_a_shadow_limit_is_over() {
    let shadowed = yearly("user", 1, "").replace("user,", "user, value: new, shadow_mode: true,");
    let rules = domain(&(yearly("user", 5, "") + &shadowed)) + "response: {upstream_headers: true}";
    let weir = Weir::start(&rules);
    let envoy = Config::by_user(weir.grpc).start();
    let replies = ["a", "new", "new"].map(|user| envoy.get(format!("x-user: {user}")));
    let seen = replies.each_ref().map(|reply| reply.header("upstream-saw").join(" "));
    assert_eq!(seen, ["4", "", "over"]);
    assert!(replies.iter().all(|reply| reply.header("x-ratelimit-remaining").is_empty()));
}
