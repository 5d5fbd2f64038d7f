//! The rule language and the variables of envoyproxy/ratelimit.

use serde_json::{Value, json};

use crate::prelude::*;

fn codes(answer: &RateLimitResponse) -> Vec<bool> {
    answer.statuses.iter().map(|status| status.code() == Code::Ok).collect()
}

#[test]
fn weir_starts_with_no_arguments_in_the_environment_of_istios_sample() {
    let (redis, setup) = (Redis::start(), Setup::bare());
    let folder = setup.folder.path().join("ratelimit/config");
    fs::create_dir_all(folder.join("below")).unwrap();
    fs::write(folder.join("below/any-name"), domain(&yearly("user", 2, ""))).unwrap();
    fs::write(folder.join(".hidden.yaml"), "not: [rules").unwrap();
    let root = setup.folder.path().to_owned();
    let weir = setup
        .env("RUNTIME_ROOT", root)
        .envs(
            "LOG_LEVEL=debug REDIS_SOCKET_TYPE=tcp USE_STATSD=false RUNTIME_SUBDIRECTORY=ratelimit",
        )
        .envs(&format!(
            "REDIS_URL=localhost:{} RUNTIME_WATCH_ROOT=false RUNTIME_IGNOREDOTFILES=true",
            redis.port
        ))
        .start();
    let config = crate::support::envoy::Config::by_user(weir.grpc);
    let envoy = crate::support::envoy::Config {
        cluster: "outbound|8081||ratelimit.default.svc.cluster.local",
        ..config
    }
    .start();
    assert_eq!(envoy.statuses("x-user: a"), [200, 200, 429]);
    assert_eq!((redis.counters().len(), get(weir.http, "/healthcheck")), (1, (200, "OK".into())));
    assert_has(
        &get(weir.admin, "/rlconfig").1,
        &["d.user: unit=YEAR requests_per_unit=2, shadow_mode: false"],
    );
    assert_has(
        &get(weir.admin, "/stats").1,
        &["ratelimit.service.rate_limit.d.user.over_limit: 1\n"],
    );
    assert!(!weir.log().contains("StatsD"));
}

#[test]
fn windows_start_at_multiples_of_their_length() {
    let units = [
        ("second", 1),
        ("minute", 60),
        ("hour", 3600),
        ("day", 86_400),
        ("week", 7 * 86_400),
        ("month", 30 * 86_400),
        ("year", 365 * 86_400),
    ];
    let rules = units.map(|(unit, _)| {
        format!("- {{key: {unit}, rate_limit: {{unit: {unit}, requests_per_unit: 1}}}}\n")
    });
    let weir = Weir::start(&rules.concat());
    let now = || std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64;
    for (unit, seconds) in units {
        let (before, answer, after) = (now(), weir.ask(&format!("{unit}=v")), now());
        assert!((before..=after).any(|now| answer.reset() == seconds - now % seconds), "{unit}");
        assert_eq!(
            answer.statuses[0].current_limit.as_ref().unwrap().unit().as_str_name(),
            unit.to_uppercase()
        );
    }
}

#[test]
fn a_replaced_limit_is_neither_checked_nor_charged() {
    let weir = Weir::start(
        &(yearly("base", 1, "name: base") + &yearly("vip", 3, "replaces: [{name: base}]")),
    );
    assert_eq!(weir.ask("base=a vip=a").statuses[0].current_limit, None);
    assert_eq!([weir.admitted(4, "base=a vip=a"), weir.admitted(2, "base=a")], [2, 1]);
}

#[test]
fn a_descriptors_own_limit_applies_in_any_known_domain() {
    let weir = Weir::start(
        "- {key: k, shadow_mode: true, rate_limit: {algorithm: token_bucket, unit: year, requests_per_unit: 9}}",
    );
    assert_eq!(
        ["k=v", "other=v"].map(|key| weir.admitted(4, request(key).limited_to(2, 6))),
        [2, 2]
    );
    // It takes the rule's algorithm: one token of two a day is back in half a day.
    assert_eq!(weir.ask(request("k=w").limited_to(2, 4)).reset(), 43_200);
    assert_eq!(weir.ask(request("k=x").limited_to(2, 99)).remaining(), [8]);
    assert_eq!(weir.admitted(4, request("k=v").limited_to(2, 6).in_domain("unknown")), 4);
}

#[test]
fn shadow_mode_counts_and_lets_pass() {
    let weir = Weir::start(
        "- {key: k, shadow_mode: true, rate_limit: {unit: year, requests_per_unit: 1}}",
    );
    assert_eq!((weir.admitted(3, "k=v"), codes(&weir.ask("k=v"))), (3, vec![true]));
    let hits = |name| weir.metric(&format!("ratelimit_service_rate_limit_{name}"), &[]);
    assert_eq!(["over_limit", "shadow_mode"].map(hits), [3.0, 3.0]);

    let rules = domain(&yearly("k", 0, "")) + "response: {body: json}";
    let answer = Setup::new(&rules).envs("SHADOW_MODE=true").start().ask("k=v");
    assert_eq!((answer.passed(), codes(&answer)), (true, vec![false]));
    assert!(answer.response_headers_to_add.is_empty() && answer.raw_body.is_empty());
}

#[test]
fn quotas_refuse_only_together_and_name_those_that_passed() {
    let rules = "
- {key: a, quota_mode: true, metadata: {route: {first: 1, name: a}}, rate_limit: {unit: year, requests_per_unit: 1}}
- {key: b, quota_mode: true, metadata: {route: {name: b, up: yes}}, rate_limit: {unit: year, requests_per_unit: 2}}";
    let weir = Setup::new(rules).envs("RESPONSE_DYNAMIC_METADATA=true").start();
    let body = json!({"domain": "d", "hitsAddend": 1, "descriptors": [{"entries": [{"key": "a", "value": "v"}]}, {"entries": [{"key": "b"}]}]});
    let answers = [(); 3].map(|()| post(weir.http, "/json", &body.to_string()));
    assert_eq!(answers.each_ref().map(|(status, _)| *status), [200, 200, 429]);
    let [both, one, none] = answers
        .map(|(_, text)| serde_json::from_str::<Value>(&text).unwrap()["dynamicMetadata"].take());
    assert_eq!(both["metadata"], json!({"route": {"first": 1.0, "name": "a", "up": true}}));
    assert_eq!(one["metadata"], json!({"route": {"name": "b", "up": true}}));
    assert_eq!(
        none,
        json!({"domain": "d", "hitsAddend": 1.0, "descriptors": [{"entries": ["a=v"]}, {"entries": ["b="]}]})
    );

    let weir =
        Setup::new(&(yearly("a", 1, "") + &yearly("b", 3, ""))).envs("QUOTA_MODE=true").start();
    assert_eq!(weir.admitted(5, "a=v b=v"), 3);
}

#[test]
fn the_counting_variables_change_what_rules_mean() {
    let rules = yearly("wide", 10, "")
        + &yearly("narrow", 2, "")
        + "- {key: month, rate_limit: {unit: month, requests_per_unit: 1}}";
    let weir = Setup::new(&rules)
        .envs("STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT=true USE_CALENDAR_MONTH_RATE_LIMIT=true")
        .envs("LIMIT_RESPONSE_HEADERS_ENABLED=true LIMIT_LIMIT_HEADER=X-Cap")
        .start();
    assert_eq!((weir.admitted(5, "wide=v narrow=v"), weir.left("wide=v")), (2, 8));
    assert_eq!(weir.left(request("narrow=v").limited_to(10, 6)), 5);

    let answer = weir.ask("month=v wide=v");
    assert_eq!(
        [answer.header("X-Cap"), answer.header("RateLimit-Remaining")],
        [Some("1"), Some("0")]
    );
    assert_eq!(answer.header("RateLimit-Reset").unwrap(), answer.reset().to_string());
    let end = jiff::Timestamp::now() + Duration::from_secs(answer.reset() as u64);
    assert_eq!(end.strftime("%d %H:%M").to_string(), "01 00:00");
}

#[test]
fn variables_that_weir_cannot_honour_are_never_silent() {
    let weir = Setup::new("- key: k")
        .envs("LOG_FORMAT=json LOG_LEVEL=WARN PROMETHEUS_MAPPER_YAML=m.yaml")
        .envs("REDIS_POOL_SIZE=9 REDIS_PIPELINE_WINDOW=1ms LOCAL_CACHE_SIZE_IN_BYTES=1")
        .start();
    let message = |line: &str| {
        serde_json::from_str::<Value>(line).unwrap()["message"].as_str().unwrap().to_owned() + "\n"
    };
    let messages: String = weir.log().lines().map(message).collect();
    assert_has(
        &messages,
        &["no effect here: PROMETHEUS_MAPPER_YAML, REDIS_PIPELINE_WINDOW, REDIS_POOL_SIZE\n"],
    );
    assert!(!messages.contains("listening"));
    assert_has(
        &Setup::new("- key: k").envs("BACKEND_TYPE=memcache").fails().1,
        &["memcache is not supported"],
    );
}

#[test]
fn health_can_be_tied_to_redis_or_to_having_rules() {
    let mut redis = Redis::start();
    let weir = Setup::new("- key: k")
        .redis(&redis.url())
        .envs("REDIS_HEALTH_CHECK_ACTIVE_CONNECTION=true")
        .start();
    assert_eq!(get(weir.http, "/healthcheck").0, 200);
    redis.process.kill();
    wait_until("health fails", || get(weir.http, "/healthcheck").0 == 503);

    let weir = Setup::new("broken: [")
        .envs(
            "FORCE_START_WITHOUT_INITIAL_CONFIG=true HEALTHY_WITH_AT_LEAST_ONE_CONFIG_LOADED=true",
        )
        .start();
    assert_eq!(
        (get(weir.http, "/healthcheck").0, weir.try_ask("k=v").unwrap_err().code()),
        (503, tonic::Code::Unavailable)
    );
    weir.rewrite("- key: k");
    assert_eq!((get(weir.http, "/healthcheck").0, weir.passes("k=v")), (200, true));
}

#[test]
fn the_references_command_may_come_as_an_argument() {
    assert_eq!(
        Setup::bare().args("/bin/ratelimit").rules(&yearly("k", 1, "")).start().admitted(2, "k=v"),
        1
    );
}

#[test]
fn rules_beside_the_config_folder_are_read_unless_only_that_is_watched() {
    let start = |files: &[&str], variables: &str| {
        let setup = Setup::bare().envs("RUNTIME_SUBDIRECTORY=sub").envs(variables);
        let root = setup.folder.path().to_owned();
        for (index, file) in files.iter().enumerate() {
            let path = root.join("sub").join(file);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("domain: d{index}\ndescriptors: [{{key: k}}]")).unwrap();
        }
        setup.env("RUNTIME_ROOT", root).start()
    };
    let all = ["config/a", "config.yaml", "config.x.yaml", "config.d/b", "configs.yaml", "app/c"];
    let rules = |files, variables| start(files, variables).metric("weir_rules", &[]);
    assert_eq!(rules(&all, ""), 4.0);
    assert_eq!(rules(&all, "RUNTIME_WATCH_ROOT=false"), 1.0);
    assert_eq!(rules(&all[1..], "RUNTIME_APPDIRECTORY=app"), 1.0);

    let weir = start(&["config.yaml"], "");
    let late = weir.folder.path().join("sub/config.late.yaml");
    weir.reloads(|| fs::write(late, domain(&yearly("k", 1, ""))).unwrap());
    assert_eq!(weir.admitted(2, "k=v"), 1);
}

#[test]
fn with_a_local_cache_a_key_that_is_over_its_limit_counts_no_further() {
    for stop in [true, false] {
        let redis = Redis::start();
        let rules = |limit| yearly("k", limit, "") + &yearly("own", limit, "charge: always");
        let weir = Setup::new(&rules(10))
            .redis(&redis.url())
            .envs(&format!(
                "LOCAL_CACHE_SIZE_IN_BYTES=1000 STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT={stop}"
            ))
            .start();
        assert_eq!(["k=v", "own=v"].map(|key| weir.admitted(50, key)), [10, 10]);
        // The call that goes over still counts in full, as a cost after the response must.
        assert_eq!(weir.admitted(3, request("k=large").hits(8)), 1);
        weir.rewrite(&rules(20));
        assert_eq!(["k=v", "k=large", "own=v"].map(|key| weir.left(key)), [9, 4, 0]);
    }
}

#[test]
fn the_references_headers_go_to_the_client_and_to_the_upstream() {
    let rules = yearly("a", 5, "")
        + &yearly("b", 9, "")
        + "- {key: c, rate_limit: {unit: week, requests_per_unit: 7}}";
    let weir = Setup::new(&rules)
        .envs(
            "LIMIT_RESPONSE_HEADERS_ENABLED=true LIMIT_REMAINING_HEADER=left LIMIT_RESET_HEADER=in",
        )
        .envs("LIMIT_REQUEST_HEADERS_ENABLED=true LIMIT_REQUEST_RESET_HEADER=up-in")
        .envs("LIMIT_PER_UNIT_HEADERS_ENABLED=true")
        .start();
    let answer = weir.ask("a=v b=v c=v");
    let lines = |headers: &[protos::envoy::config::core::v3::HeaderValue]| {
        headers.iter().map(|header| format!("{}={} ", header.key, header.value)).collect::<String>()
    };
    let reset = answer.reset();
    assert_eq!(
        lines(&answer.request_headers_to_add),
        format!("RateLimit-Limit=5 RateLimit-Remaining=4 up-in={reset} ")
    );
    assert_eq!(
        lines(&answer.response_headers_to_add),
        format!(
            "RateLimit-Limit=5 left=4 in={reset} RateLimit-Limit-Years=5 RateLimit-Remaining-Years=4 \
             RateLimit-Limit-Weeks=7 RateLimit-Remaining-Weeks=6 "
        )
    );
}

#[test]
fn an_upstream_behind_envoy_gets_the_headers() {
    let weir =
        Setup::new(&yearly("user", 5, "")).envs("LIMIT_REQUEST_HEADERS_ENABLED=true").start();
    let reply = crate::support::envoy::Config::by_user(weir.grpc).start().get("x-user: a");
    assert_eq!(
        [reply.header("upstream-saw"), reply.header("ratelimit-remaining")],
        [vec!["4"], vec![]]
    );
}

#[test]
fn the_near_limit_ratio_may_be_above_one_and_is_rounded_as_in_the_reference() {
    for (ratio, near) in [("1.2", 0.0), ("0.29", 71.0)] {
        let weir = Setup::new(&yearly("k", 100, "")).env("NEAR_LIMIT_RATIO", ratio).start();
        assert_eq!(weir.admitted(3, request("k=v").hits(50)), 2);
        assert_eq!(weir.metric("ratelimit_service_rate_limit_near_limit", &[]), near);
    }
}

#[test]
fn what_the_manual_lists_as_different_is_so() {
    let rules = yearly("k_v", 1, "")
        + &yearly("long", 3, "unit_multiplier: 2")
        + "- {key: short, rate_limit: {unit: second, requests_per_unit: 3}}\n"
        + "- {key: free, rate_limit: {unlimited: true}}";
    let weir = Setup::new(&rules).envs("LIMIT_RESPONSE_HEADERS_ENABLED=true").start();
    assert_eq!([weir.admitted(2, "k=v"), weir.admitted(2, "free=v")], [2, 2]);
    assert_eq!(weir.metric("ratelimit_service_rate_limit_total_hits", &["free"]), 2.0);
    weir.ask(request("long=v short=v").hits(3));
    let answer = weir.ask(request("long=v short=v").hits(3));
    assert_eq!(answer.header("RateLimit-Reset").unwrap(), answer.reset().to_string());
}

#[test]
fn under_the_references_name_an_unknown_argument_is_only_a_warning() {
    let unknown = "--quotaRateLimitServiceAddr=hunter2 -v --key hunter2";
    for setup in [Setup::of(binary_as_ratelimit()), Setup::bare().args("ratelimit")] {
        let weir = setup.args(unknown).rules(&yearly("k", 1, "")).args("--replicas=2").start();
        assert_eq!(weir.admitted(2, "k=v"), 1);
        assert_has(&weir.log(), &["ignoring arguments", "--quotaRateLimitServiceAddr", "--key"]);
        assert!(!weir.log().contains("hunter2"));
    }
    assert_eq!(Setup::new("- key: k").args(unknown).fails().0, Some(2));
    assert_has(&run(binary_as_ratelimit().args(["check", "config"])).ok(), &["ok: "]);
}
