//! The listener of `USE_PROMETHEUS`, under a mapper.

use crate::{prelude::*, support::prometheus::Prometheus};

/// As Envoy Gateway names a route, and a limit on it.
const ROUTE: &str = "httproute/default/api/rule/0/match/0/*";
const LIMIT: &str = "rule-0-match-0";
const TIME: &str = "ratelimit_service_response_time_seconds";

/// It has the shape of Envoy Gateway's: a glob for rules of one level, a regex with no anchors for
/// deeper ones, and response times that are left in milliseconds.
fn mapper_like_envoy_gateways() -> String {
    let mut text = String::from("mappings:\n");
    for word in ["near_limit", "over_limit", "total_hits", "within_limit", "shadow_mode"] {
        let rest =
            format!("name: ratelimit_service_rate_limit_{word}, labels: {{domain: $1, key1: $2");
        let levels = r"\.([^.]*)".repeat(3);
        text += &format!("- {{match: 'ratelimit.service.rate_limit.*.*.{word}', {rest}}}}}\n");
        text += &format!(
            r"- {{match_type: regex, match: 'rate_limit{levels}(\..*)?\.{word}', {rest}, key2: $3}}}}"
        );
        text += "\n";
    }
    text + &format!(
        "- {{match: 'ratelimit_server.*.response_time', name: {TIME}, timer_type: histogram, labels: {{grpc_method: $1}}}}"
    )
}

/// A server, and the port of its listener.
fn start(setup: Setup, mapper: &str) -> (Weir, u16) {
    let (port, path) = (free_port(), setup.folder.path().join("mapper.yaml"));
    let setup = setup.envs(&format!("USE_PROMETHEUS=true PROMETHEUS_ADDR=127.0.0.1:{port}"));
    fs::write(&path, mapper).unwrap();
    (setup.env("PROMETHEUS_MAPPER_YAML", path).start(), port)
}

#[test]
fn the_queries_of_envoy_gateways_dashboard_give_right_values() {
    let redis = Redis::start();
    let limit = format!(
        "{{key: {LIMIT}, value: {LIMIT}, rate_limit: {{unit: year, requests_per_unit: 10}}}}"
    );
    let rules = format!(
        "domain: default/eg/http\ndescriptors: [{{key: {ROUTE}, value: {ROUTE}, descriptors: [{limit}]}}]"
    );
    let (weir, port) = start(Setup::new(&rules).redis(&redis.url()), &mapper_like_envoy_gateways());
    let call = request(&format!("{ROUTE}={ROUTE},{LIMIT}={LIMIT}")).in_domain("default/eg/http");
    assert_eq!(weir.admitted(30, call), 10);
    assert!(!weir.log().contains("WARN") && !weir.log().contains("ERROR"), "{}", weir.log());

    let prometheus = Prometheus::scraping(port);
    let value = |query: &str| {
        let [series] = &prometheus.query(query)[..] else {
            panic!("{query} gives no single series")
        };
        series["value"][1].as_str().unwrap().parse::<f64>().unwrap()
    };
    let labels =
        format!(r#"{{domain="default/eg/http", key1="{ROUTE}_{ROUTE}", key2="{LIMIT}_{LIMIT}"}}"#);
    let hits = |word| value(&format!("ratelimit_service_rate_limit_{word}{labels}"));
    assert_eq!(["total_hits", "near_limit", "over_limit"].map(hits), [30.0, 2.0, 20.0]);

    let status = fs::read_to_string(format!("/proc/{}/status", weir.process.id())).unwrap();
    for (kind, field) in [("resident", "VmRSS:"), ("virtual", "VmSize:")] {
        let kibibytes =
            status.lines().find_map(|line| line.strip_prefix(field)?.trim().strip_suffix(" kB"));
        let ratio = value(&format!("process_{kind}_memory_bytes / 1024"))
            / kibibytes.unwrap().parse::<f64>().unwrap();
        assert!((0.5..2.0).contains(&ratio), "{kind}: {ratio}");
    }
    assert!((0.0..120.0).contains(&value("time() + 2 - process_start_time_seconds")));

    // The HTTP port keeps weir's own names, and seconds.
    let seconds = weir.metric(&format!("{TIME}_sum"), &[]);
    assert!(
        (value(&format!(r#"{TIME}_sum{{grpc_method="ShouldRateLimit"}}"#)) / seconds - 1000.0)
            .abs()
            < 0.01
    );
    assert_eq!(value(&format!(r#"{TIME}_bucket{{le="+Inf"}}"#)), 30.0);
    assert_eq!(["ratelimit_service_config_load_success", "weir_rules"].map(value), [1.0, 1.0]);
}

#[test]
fn a_mapper_can_rename_merge_scale_and_drop() {
    let mapper = r#"
defaults: {glob_disable_ordering: true, ttl: 1m}
mappings:
- {match: '.*near_limit', match_type: regex, action: drop, name: dropped}
- {match: 'ratelimit.service.rate_limit.*.*.*', name: 'rls_${3}_total', help: "two\nlines", labels: {rule: $2, none: $7}}
- {match: 'ratelimit.service.rate_limit.d.*.total_hits', name: kilohits, scale: 0.001}
- {match: 'ratelimit_server.*.*', match_metric_type: timer, name: took, quantiles: [{quantile: 0.75, error: 0.1}]}
- {match: ratelimit.service.config_load_success, name: weir_rules}"#;
    let rules = yearly("a", 500, "")
        + "- {key: b, detailed_metric: true, rate_limit: {unit: year, requests_per_unit: 1}}";
    let (weir, port) = start(Setup::new(&rules), mapper);
    for descriptor in ["a=v", "b=\"x\"", "b=1.2--3"] {
        weir.ask(request(descriptor).hits(500));
    }
    let text = get(port, "/metrics").1;
    assert_has(
        &text,
        &[
            "\nkilohits 1\n",
            "\nrls_near_limit_total{rule=\"a\"} 100\n",
            r#"rls_over_limit_total{rule="b_\"x\""} 499"#,
            "\nratelimit_service_rate_limit_d_b_1_2_3_total_hits 500\n",
            "\nratelimit_server_ShouldRateLimit_total_requests 3\n",
            "\ntook_count 3\n",
        ],
    );
    assert!(sample(&text, "took", &["quantile=\"0.75\""]) >= sample(&text, "took_sum", &[]) / 3.0);
    assert!(!text.contains("3_near_limit") && !text.contains(TIME));
    assert_eq!(Prometheus::scraping(port).query("weir_rules == 2").len(), 1);
}

#[test]
fn without_a_mapper_that_works_the_names_are_the_default_ones() {
    for (mapper, cause) in [
        ("mappings: [{match: '(', match_type: regex, name: n}]", "unclosed group"),
        ("mappings: [{match: a, name: n, labels: {a-b: c}}]", "cannot name a label"),
        ("mappings: [{match: a, timer_type: gauge}]", "line 1"),
    ] {
        let setup = Setup::new(&yearly("k", 1, ""))
            .envs("PROMETHEUS_PATH=/own PROMETHEUS_RESPONSE_TIME_AS_MILLISECONDS=true");
        let (weir, port) = start(setup, mapper);
        weir.ask("k=v");
        assert_has(&weir.log(), &["cannot use PROMETHEUS_MAPPER_YAML", cause]);
        let text = get(port, "/own").1;
        assert_eq!(
            (
                sample(&text, "ratelimit_service_rate_limit_total_hits", &["rule=\"k\""]),
                get(port, "/metrics").0
            ),
            (1.0, 404)
        );
        let ratio =
            sample(&text, &format!("{TIME}_sum"), &[]) / weir.metric(&format!("{TIME}_sum"), &[]);
        assert_eq!(ratio.round(), 1000.0);
    }
}
