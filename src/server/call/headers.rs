//! What the end user sees: headers, and a refusal's body.

use crate::{
    algorithm::SECOND,
    limiter::{Decision, Reading},
    rules::{Headers, Response},
    server::wire::{HeaderValue, RateLimitResponse},
    settings::Behaviour,
};

/// The most limits that `RateLimit-Policy` lists.
const MOST_POLICIES: usize = 16;

pub fn add<'a>(
    response: &mut RateLimitResponse,
    decision: &Decision<'a>,
    wanted: Response,
    behaviour: &Behaviour,
) {
    let headers = &mut response.response_headers_to_add;
    let mut set = |name: &str, value: String| {
        if !headers.iter().any(|header| header.key.eq_ignore_ascii_case(name)) {
            headers.push(HeaderValue { key: name.into(), value });
        }
    };
    let readings = |hidden_too: bool| {
        let told = decision.statuses.iter().filter(move |status| {
            !status.demand.policy.shadow && (hidden_too || !status.demand.policy.hide_headers)
        });
        told.flat_map(|status| &status.readings[..])
    };
    // A spent quota says nothing to a client whose request passed on another.
    let most_urgent = || {
        readings(false)
            .filter(|reading| decision.refused || !reading.refused)
            .min_by(|a, b| a.urgency(b))
    };

    if (wanted.headers != Headers::None || behaviour.headers.is_some())
        && let Some(shown) = most_urgent()
    {
        let (left, reset) = (shown.left(), shown.reset_seconds());
        match wanted.headers {
            Headers::None => {}
            Headers::XRateLimit => {
                let epoch = ((shown.now + shown.reset()) / SECOND).ceil() as u64;
                set("X-RateLimit-Limit", shown.rate.to_string());
                set("X-RateLimit-Remaining", left.to_string());
                set("X-RateLimit-Reset", (if wanted.epoch { epoch } else { reset }).to_string());
            }
            Headers::Ietf => {
                set("RateLimit", format!("{};r={left};t={reset}", policy_name(shown)));
                set("RateLimit-Policy", policies(shown, readings(false)));
            }
        }
        for (name, value) in behaviour.headers.iter().flatten().zip([shown.rate, left, reset]) {
            set(name, value.to_string());
        }
    }
    if !decision.refused && readings(true).any(|reading| reading.overage) {
        set("X-RateLimit-Overage", "true".into());
    }
    if !decision.refused
        || behaviour.shadow
        || (wanted.headers == Headers::None && !wanted.json_body)
    {
        return;
    }

    let longest = readings(true)
        .filter(|reading| reading.refused)
        .map(|reading| reading.wait)
        .fold(0.0, f64::max);
    let wait = Some(longest * (1.0 + fastrand::f64() * wanted.retry_jitter))
        .filter(|wait| wait.is_finite());
    let in_units = |unit: f64| wait.map(|wait| (wait / unit).ceil().max(1.0) as u64);
    if let Some(seconds) = in_units(SECOND).filter(|_| wanted.headers != Headers::None) {
        set("Retry-After", seconds.to_string());
    }
    if wanted.json_body {
        set("content-type", "application/json".into());
        let shown = most_urgent().filter(|reading| reading.refused);
        let limit =
            shown.map(|reading| format!(" of {} per {}", reading.rate, reading.limit.period()));
        let advice =
            if wait.is_some() { "Try again later." } else { "This request can never pass." };
        let body = serde_json::json!({
            "error": "rate_limited",
            "message": format!("The rate limit{} is exceeded. {advice}", limit.unwrap_or_default()),
            "limit": shown.map(|reading| reading.rate),
            "retry_after_ms": in_units(SECOND / 1000.0),
        });
        response.raw_body = body.to_string().into();
    }
}

/// A string of RFC 9651, which takes only printable ASCII.
fn policy_name(reading: &Reading) -> String {
    match reading.limit.name.as_str() {
        "" => format!("\"{}-per-{}s\"", reading.rate, reading.limit.window_seconds()),
        name => {
            let ascii = name.replace(|letter| !matches!(letter, ' '..='~'), "?");
            format!("\"{}\"", ascii.replace('\\', r"\\").replace('"', "\\\""))
        }
    }
}

/// Each name once, the shown limit among them.
fn policies<'a>(shown: &'a Reading<'a>, all: impl Iterator<Item = &'a Reading<'a>>) -> String {
    let mut listed: Vec<(String, &Reading)> = Vec::new();
    for reading in all.take(MOST_POLICIES).chain([shown]) {
        let name = policy_name(reading);
        match listed.iter_mut().find(|(other, _)| *other == name) {
            Some((_, other)) if std::ptr::eq(reading, shown) => *other = shown,
            Some(_) => {}
            None => listed.push((name, reading)),
        }
    }
    let policy = |(name, reading): &(String, &Reading)| {
        format!("{name};q={};w={}", reading.rate, reading.limit.window_seconds())
    };
    listed.iter().map(policy).collect::<Vec<_>>().join(", ")
}
