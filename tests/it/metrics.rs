//! What Prometheus scrapes.

use crate::prelude::*;

fn hits(weir: &Weir, name: &str, labels: &[&str]) -> f64 {
    weir.metric(&format!("ratelimit_service_rate_limit_{name}"), labels)
}

/// promtool reads the text. It may only object to the names that envoyproxy/ratelimit chose.
pub fn assert_well_formed(weir: &Weir) {
    let path = weir.folder.path().join("metrics");
    fs::write(&path, weir.metrics()).unwrap();
    let checked =
        run(tool("promtool").args(["check", "metrics"]).stdin(fs::File::open(path).unwrap()));
    let inherited =
        |line: &str| line.starts_with("ratelimit_service_") && line.contains("\"_total\" suffix");
    assert!(checked.code == Some(3) && checked.err.lines().all(inherited), "{}", checked.err);
}

#[test]
fn hits_are_counted_under_the_references_names_and_labels() {
    let weir = Weir::start(
        "- {key: a, value: x, descriptors: [{key: b, descriptors: [{key: c, rate_limit: {unit: year, requests_per_unit: 10}}]}]}",
    );
    let labels = [r#"{domain="d",key1="a_x",key2="b",rule="a=x,b,c"}"#];
    assert_has(
        &weir.metrics(),
        &[&format!("ratelimit_service_rate_limit_total_hits{} 0", labels[0])],
    );
    for count in [7, 2, 3, 4] {
        weir.ask(request("a=x,b=1,c=2").hits(count));
    }
    weir.ask("a=y");
    weir.ask(request("a=x").in_domain("other"));
    let counts = ["total_hits", "within_limit", "near_limit", "over_limit", "shadow_mode"]
        .map(|name| hits(&weir, name, &labels));
    assert_eq!(counts, [16.0, 9.0, 2.0, 6.0, 0.0]);
    for name in
        ["ratelimit_service_total_requests", "ratelimit_service_response_time_seconds_count"]
    {
        assert_eq!(weir.metric(name, &["grpc_method=\"ShouldRateLimit\""]), 6.0);
    }
    assert_eq!(
        ["no_rule", "unknown_domain"]
            .map(|why| weir.metric("weir_unmatched_descriptors_total", &[why])),
        [1.0, 1.0]
    );
    assert_eq!(weir.metric("weir_decisions_total", &["memory", "over_limit"]), 2.0);
    assert_well_formed(&weir);
}

#[test]
fn values_show_only_where_a_rule_asks_for_them() {
    let weir = Weir::start(
        "- {key: a, value_to_metric: true, descriptors: [{key: b, rate_limit: &one {unit: year, requests_per_unit: 1}}]}
- {key: all, descriptors: [{key: b, detailed_metric: true, rate_limit: *one}]}
- {key: token, sensitive: true, detailed_metric: true, rate_limit: *one}
- {key: files, value: 'f*', share_threshold: true, detailed_metric: true, rate_limit: *one}",
    );
    weir.ask("a=1,b=2 all=3,b=4 token=hunter2 files=f5");
    assert_has(
        &weir.metrics(),
        &[
            r#"key1="a_1",key2="b","#,
            r#"key1="all_3",key2="b_4","#,
            r##"key1="token_#"##,
            r#"key1="files_f*""#,
        ],
    );
    assert!(!weir.metrics().contains("hunter2"));
}

#[test]
fn a_flood_of_values_is_capped_and_the_rest_are_pooled() {
    for (key, own_limit, pool) in [("k", false, "rule=\"k\""), ("other", true, "rule=\"(other)\"")]
    {
        let weir = Weir::start(
            "- {key: k, detailed_metric: true, rate_limit: {unit: year, requests_per_unit: 1}}",
        );
        for batch in 0..5 {
            let flood = request(
                &(0..1000).map(|n| format!("{key}={batch}-{n}")).collect::<Vec<_>>().join(" "),
            );
            weir.ask(if own_limit { flood.limited_to(1, 6) } else { flood });
        }
        assert!(weir.metrics().matches("ratelimit_service_rate_limit_total_hits{").count() <= 2002);
        assert_eq!(
            [hits(&weir, "total_hits", &[]), hits(&weir, "total_hits", &[pool])],
            [5000.0, 3000.0]
        );
    }
}

#[test]
fn odd_values_leave_labels_and_logs_well_formed() {
    let rules = r#"- {key: "k\"\\", detailed_metric: true, rate_limit: {unit: year, requests_per_unit: 1}}"#;
    for format in ["json", "text"] {
        let weir =
            Setup::new(rules).args(&format!("--log-level debug --log-format {format}")).start();
        for value in [&b"a.b"[..], b"\"}\\", b"x\nFORGED\x1B[2J", b"\xFF", &[b'y'; 9000]] {
            let mut request = request("k\"\\=v");
            request.descriptors[0].entries[0].value = value.to_vec().into();
            assert!(weir.passes(request));
        }
        assert_well_formed(&weir);
        assert_has(
            &weir.metrics(),
            &[r#"key1="k\"\\_a.b""#, r#"key1="k\"\\_\"}\\""#, r#"_x\\nFORGED"#, r#"_\\xff""#],
        );
        let log = weir.log();
        assert!(log.contains("FORGED") && !log.contains("\nFORGED") && !log.contains('\x1B'));
        assert!((log + &weir.metrics()).lines().all(|line| line.len() < 600));
        assert!(
            format == "text"
                || weir
                    .log()
                    .lines()
                    .all(|line| serde_json::from_str::<serde_json::Value>(line).is_ok())
        );
    }
}

#[test]
fn labels_are_spelled_as_the_reference_spells_them_until_a_key_turns_sensitive() {
    let rules =
        "- {key: 'a:b', detailed_metric: true, rate_limit: {unit: year, requests_per_unit: 0}}";
    let weir = Weir::start(rules);
    weir.ask("a:b=x|192.0.2.1/v1.2");
    assert_has(&weir.metrics(), &[r#"key1="a_b_x_192_0_2_1/v1.2",rule="a:b=x|192.0.2.1/v1.2""#]);
    weir.rewrite(&rules.replace("detailed", "sensitive: true, detailed"));
    assert!(!(weir.metrics() + &get(weir.admin, "/api/status").1).contains("x|192"));
}

#[test]
fn the_references_rarer_counters_and_buckets_are_there() {
    let redis = Redis::start();
    let weir = Setup::new(&yearly("k", 1, "")).redis(&redis.url()).envs("SHADOW_MODE=true").start();
    assert_eq!(weir.admitted(20, "k=v"), 20);
    weir.ask(request("k=w").refund(3));
    for domain in 0..102 {
        weir.ask(request("k=v k=w").in_domain(&format!("x{domain}")));
    }
    let remembered = weir.decided_by("remembered");
    assert!(remembered > 0.0);
    let counts = ["over_limit", "over_limit_with_local_cache", "total_negative_hits", "total_hits"];
    assert_eq!(counts.map(|name| hits(&weir, name, &[])), [19.0, remembered, 3.0, 20.0]);
    assert_eq!(weir.metric("ratelimit_service_global_shadow_mode", &[]), 19.0);
    let unknown = [r#"{domain="x7"}"#, r#"{domain="(other)"}"#];
    assert_eq!(unknown.map(|labels| hits(&weir, "domain_not_found", &[labels])), [2.0, 4.0]);
    assert_has(&weir.metrics(), &[r#"le="0.025"}"#, r#"le="2.5"}"#, r#"le="10"}"#]);
    assert_well_formed(&weir);
}

#[test]
fn dots_in_a_value_can_be_kept_from_starting_a_level() {
    let rules = "- {key: k, value: a.b, rate_limit: {unit: year, requests_per_unit: 1}}";
    let weir = Setup::new(rules).envs("SANITIZE_DESCRIPTOR_METRIC_DOTS=true").start();
    assert_has(&weir.metrics(), &[r#"key1="k_a_b",rule="k=a.b""#]);
    assert_has(&get(weir.admin, "/stats").1, &["rate_limit.d.k_a_b.total_hits: 0"]);
}
