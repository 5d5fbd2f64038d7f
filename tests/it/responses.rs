//! What the end user is told.

use serde_json::{Value, json};

use crate::prelude::*;

const LIMITS: &str = r#"
- {key: k, rate_limits: [{name: "a \"b\"\né", unit: hour, requests_per_unit: 2}, {unit: day, requests_per_unit: 50}]}
- {key: slow, rate_limit: {unit: day, requests_per_unit: 1}}
- {key: hidden, hide_headers: true, rate_limit: {unit: hour, requests_per_unit: 1}}
- {key: shadow, shadow_mode: true, rate_limit: {unit: year, requests_per_unit: 0}}
- {key: plan, rate_limit: {algorithm: fixed_window, unit: year, requests_per_unit: 1, overage: 1}}"#;

fn start(response: &str) -> Weir {
    Weir::start(&format!(
        "{}defaults: {{algorithm: token_bucket}}\nresponse: {{{response}}}",
        domain(LIMITS)
    ))
}

fn names(answer: &RateLimitResponse) -> Vec<&str> {
    answer.response_headers_to_add.iter().map(|header| header.key.as_str()).collect()
}

fn number(answer: &RateLimitResponse, name: &str) -> u64 {
    answer.header(name).unwrap().parse().unwrap()
}

#[test]
fn by_default_only_overage_adds_a_header() {
    let weir = start("");
    let answers = [(); 3].map(|()| weir.ask("plan=v"));
    assert_eq!(answers.each_ref().map(names), [vec![], vec!["X-RateLimit-Overage"], vec![]]);
    assert!(!answers[2].passed() && answers[2].raw_body.is_empty());
    assert_eq!(weir.metric("weir_overage_hits_total", &[]), 1.0);
}

#[test]
fn x_ratelimit_headers_tell_of_the_tightest_limit_and_the_longest_wait() {
    let weir = start("headers: x-ratelimit, body: json");
    let first = weir.ask("k=v shadow=v");
    assert_eq!(names(&first), ["X-RateLimit-Limit", "X-RateLimit-Remaining", "X-RateLimit-Reset"]);
    assert_eq!(
        names(&first).iter().map(|name| number(&first, name)).collect::<Vec<_>>(),
        [2, 1, 1800]
    );

    assert!(weir.passes("k=v slow=v"));
    let refused = weir.ask("k=v slow=v shadow=v");
    assert_eq!(
        [number(&refused, "X-RateLimit-Limit"), number(&refused, "X-RateLimit-Remaining")],
        [1, 0]
    );
    assert!((86_300..=86_400).contains(&number(&refused, "Retry-After")));
    assert_eq!(refused.header("content-type"), Some("application/json"));
    let body: Value = serde_json::from_slice(&refused.raw_body).unwrap();
    assert_eq!((&body["error"], &body["limit"]), (&json!("rate_limited"), &json!(1)));
    assert_has(body["message"].as_str().unwrap(), &["1 per day"]);
    assert_eq!(
        body["retry_after_ms"].as_u64().unwrap().div_ceil(1000),
        number(&refused, "Retry-After")
    );
}

#[test]
fn a_request_that_can_never_fit_is_not_told_to_retry() {
    let refused = start("headers: x-ratelimit, body: json").ask(request("k=v").hits(3));
    assert!(!refused.passed() && refused.header("Retry-After").is_none());
    assert_eq!(
        serde_json::from_slice::<Value>(&refused.raw_body).unwrap()["retry_after_ms"],
        Value::Null
    );
}

#[test]
fn a_hidden_limit_tells_only_when_to_retry() {
    let weir = start("headers: ietf, body: json");
    assert!(names(&weir.ask("hidden=v shadow=v")).is_empty());
    let refused = weir.ask("hidden=v");
    assert_eq!(names(&refused), ["Retry-After", "content-type"]);
    let body: Value = serde_json::from_slice(&refused.raw_body).unwrap();
    assert_eq!(
        (&body["limit"], &body["message"]),
        (&Value::Null, &json!("The rate limit is exceeded. Try again later."))
    );
}

#[test]
fn ietf_headers_list_every_policy_in_plain_ascii() {
    let answer = start("headers: ietf").ask("k=v");
    assert_eq!(answer.header("RateLimit"), Some(r#""a \"b\"??";r=1;t=1800"#));
    assert_eq!(
        answer.header("RateLimit-Policy"),
        Some(r#""a \"b\"??";q=2;w=3600, "50-per-86400s";q=50;w=86400"#)
    );
}

#[test]
fn the_reset_can_be_a_unix_time_and_jitter_only_lengthens_the_wait() {
    let weir = start("headers: x-ratelimit, reset: epoch, retry_jitter: 0.5");
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    assert!((86_400..86_500).contains(&(number(&weir.ask("slow=v"), "X-RateLimit-Reset") - now)));
    let waits: Vec<u64> = (0..50).map(|_| number(&weir.ask("slow=v"), "Retry-After")).collect();
    assert!(waits.iter().all(|wait| (86_300..=129_600).contains(wait)));
    assert!(waits.iter().max().unwrap() - waits.iter().min().unwrap() > 10_000);
}
