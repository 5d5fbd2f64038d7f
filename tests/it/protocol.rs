//! The gRPC and JSON interfaces.

use serde_json::{Value, json};

use crate::prelude::*;

#[test]
fn statuses_tell_the_limit_what_remains_and_the_reset() {
    let weir = Weir::start(
        "- {key: k, rate_limit: {name: n, algorithm: token_bucket, unit: hour, unit_multiplier: 2, requests_per_unit: 10}}
- {key: free, rate_limit: {unlimited: true}}",
    );
    let answer = weir.ask(RateLimitRequest { hits_addend: 3, ..request("k=a free=a other=a") });
    let limit = answer.statuses[0].current_limit.clone().unwrap();
    assert_eq!(
        (limit.requests_per_unit, limit.unit().as_str_name(), limit.unit_multiplier),
        (10, "HOUR", Some(2))
    );
    assert_eq!((limit.name.as_str(), answer.reset()), ("n", 3 * 720));
    assert_eq!(answer.remaining(), [7, u32::MAX, 0]);
    assert!(
        answer.statuses[1..]
            .iter()
            .all(|status| status.code() == Code::Ok && status.current_limit.is_none())
    );

    // A descriptor's hits win over the request's, whose 0 means 1.
    assert_eq!(
        weir.ask(RateLimitRequest { hits_addend: 3, ..request("k=a").hits(2) }).remaining(),
        [5]
    );
    assert_eq!(weir.ask("k=a").remaining(), [4]);
    let refused = weir.ask(request("k=a").hits(5));
    assert_eq!(
        (refused.passed(), refused.statuses[0].code(), refused.remaining()),
        (false, Code::OverLimit, vec![0])
    );
    assert!((600..=720).contains(&refused.reset()));
    assert_eq!(weir.ask(request("k=a").in_domain("unknown")).statuses[0].current_limit, None);
}

#[test]
fn a_request_past_a_limit_of_size_is_refused_with_the_cause() {
    let weir = Weir::start(&yearly("k", 5000, ""));
    let descriptors = |count| request(&vec!["k=v"; count].join(" "));
    let entries = |count| request(&vec!["k=v"; count].join(","));
    let bytes = |count| request(&format!("k={}", "v".repeat(count)));
    assert!(
        [descriptors(1024), entries(64), bytes(9 << 20)]
            .into_iter()
            .all(|request| weir.passes(request))
    );
    for (request, code, cause) in [
        (request("k=v").in_domain(""), tonic::Code::InvalidArgument, "no domain"),
        (
            RateLimitRequest { descriptors: Vec::new(), ..request("k=v") },
            tonic::Code::InvalidArgument,
            "no descriptors",
        ),
        (
            descriptors(1025),
            tonic::Code::InvalidArgument,
            "too many descriptors in the request: the most is 1024",
        ),
        (descriptors(50_000), tonic::Code::InvalidArgument, "too many descriptors"),
        (entries(65), tonic::Code::InvalidArgument, "too many entries"),
        (bytes(64 << 20), tonic::Code::ResourceExhausted, "larger than 64 MiB"),
    ] {
        let status = weir.try_ask(request).unwrap_err();
        assert_eq!(status.code(), code, "{status}");
        assert_has(status.message(), &[cause]);
    }
    assert_eq!(weir.metric("ratelimit_service_should_rate_limit_error", &["service_error"]), 6.0);
}

#[test]
fn grpcurl_works_by_reflection_alone() {
    let weir = Setup::bare().args("--rules config").start();
    let grpcurl = |args: &[&str], last: &str| {
        run(tool("grpcurl")
            .arg("-plaintext")
            .args(args)
            .arg(format!("127.0.0.1:{}", weir.grpc))
            .arg(last))
        .ok()
    };
    assert_has(
        &grpcurl(&[], "list"),
        &["envoy.service.ratelimit.v3.RateLimitService", "grpc.health.v1.Health"],
    );
    let body = r#"{"domain":"api","descriptors":[{"entries":[{"key":"user","value":"alice"}],"hits_addend":2}]}"#;
    assert_has(
        &grpcurl(&["-d", body], &RLS_PATH[1..]),
        &[r#""overallCode": "OK""#, r#""limitRemaining": 3"#],
    );
    for service in ["", "ratelimit"] {
        let body = json!({"service": service}).to_string();
        assert_has(&grpcurl(&["-d", &body], "grpc.health.v1.Health/Check"), &["\"SERVING\""]);
    }
}

#[test]
fn both_versions_of_reflection_answer() {
    let weir = Weir::start(&yearly("k", 1, ""));
    macro_rules! services {
        ($version:ident) => {
            RUNTIME.block_on(async {
                use tonic_reflection::pb::$version::{
                    server_reflection_request::MessageRequest, *,
                };
                let list = ServerReflectionRequest {
                    host: String::new(),
                    message_request: Some(MessageRequest::ListServices(String::new())),
                };
                let mut client =
                    server_reflection_client::ServerReflectionClient::new(weir.channel.clone());
                let answers =
                    client.server_reflection_info(futures_util::stream::iter([list])).await;
                format!("{:?}", answers.unwrap().into_inner().message().await)
            })
        };
    }
    for listed in [services!(v1), services!(v1alpha)] {
        assert_has(&listed, &["RateLimitService"]);
    }
}

#[test]
fn json_takes_either_spelling_and_answers_200_429_or_400() {
    let weir = Weir::start(&yearly("k", 5, ""));
    let body = |name: &str| {
        json!({"domain": "d", name: 2, "descriptors": [{"entries": [{"key": "k", "value": "é"}]}]})
            .to_string()
    };
    let (status, text) = post(weir.http, "/json", &body("hitsAddend"));
    let answer: Value = serde_json::from_str(&text).unwrap();
    assert_eq!(
        (status, &answer["overallCode"], &answer["statuses"][0]["limitRemaining"]),
        (200, &json!("OK"), &json!(3))
    );
    assert_eq!(
        answer["statuses"][0]["currentLimit"],
        json!({"requestsPerUnit": 5, "unit": "YEAR"})
    );
    assert_eq!(post(weir.http, "/json", &body("hits_addend")).0, 200);
    assert_eq!(weir.left("k=é"), 1);
    let (status, text) = post(weir.http, "/json", &body("hits_addend"));
    assert_eq!((status, text.contains("OVER_LIMIT")), (429, true));
    for (body, cause) in
        [("{", "EOF"), ("{}", "no domain"), (&body("hits"), "hits"), ("{} x", "trailing")]
    {
        let (status, text) = post(weir.http, "/json", body);
        assert!(status == 400 && text.contains(cause), "{status} {text}");
    }
}

#[test]
fn bad_rules_or_settings_stop_the_start_with_the_cause() {
    let (code, log) = Setup::new("domain: d\ndescriptors:\n- key: k\n  rate_limt: {}").fails();
    assert_eq!(code, Some(2));
    assert_has(&log, &["rules.yaml:4", "`rate_limt`", "did you mean `rate_limit`?"]);
    assert_has(&Setup::bare().args("--rules nowhere").fails().1, &["nowhere", "No such file"]);
    assert_has(&Setup::bare().env("RUNTIME_ROOT", "/nowhere").fails().1, &["give --rules PATH"]);
    assert_has(&Setup::new("- key: k").args("--redis http://x").fails().1, &["--redis", "scheme"]);

    let first = Weir::start("- key: k");
    let (code, log) =
        Setup::new("- key: k").args(&format!("--grpc-addr 127.0.0.1:{}", first.grpc)).fails();
    assert_eq!(code, Some(1));
    assert_has(&log, &["cannot listen for gRPC", "in use"]);
    assert_has(&first.log(), &["counting in memory"]);
    assert_has(&weir("--help").ok(), &["--rules", "WEIR_REDIS", "0.0.0.0:8081", "Examples:"]);
}
