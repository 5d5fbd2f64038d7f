//! What the end user and the upstream see: headers, and a refusal's body.

use crate::{
    algorithm::SECOND,
    limiter::{Decision, Reading, Status, Unit},
    rules::{Headers, Response},
    server::wire::{HeaderValue, RateLimitResponse},
    settings::Behaviour,
};

/// The most limits that `RateLimit-Policy` lists.
const MOST_POLICIES: usize = 16;

type List = Vec<HeaderValue>;

/// Of two values for one name, the first stays.
fn set(headers: &mut List, name: &str, value: impl ToString) {
    if !headers.iter().any(|header| header.key.eq_ignore_ascii_case(name)) {
        headers.push(HeaderValue { key: name.into(), value: value.to_string() });
    }
}

/// The limits that are enforced, with or without those whose size is hidden.
fn readings<'a>(decision: &'a Decision, hidden_too: bool) -> impl Iterator<Item = &'a Reading<'a>> {
    let told = decision.statuses.iter().filter(move |status| {
        !status.demand.policy.shadow && (hidden_too || !status.demand.policy.hide_headers)
    });
    told.flat_map(|status| &status.readings[..])
}

/// The limit to tell of, among those that are `wanted`.
fn most_urgent<'a>(
    decision: &'a Decision,
    wanted: impl Fn(&Reading) -> bool,
) -> Option<&'a Reading<'a>> {
    // A spent quota says nothing to a client whose request passed on another.
    let telling = |reading: &&Reading| wanted(reading) && (decision.refused || !reading.refused);
    readings(decision, false).filter(telling).min_by(|a, b| a.urgency(b))
}

pub fn add(
    response: &mut RateLimitResponse,
    decision: &Decision,
    wanted: Response,
    behaviour: &Behaviour,
) {
    let (to_client, to_upstream) =
        (&mut response.response_headers_to_add, &mut response.request_headers_to_add);
    let Behaviour { response_headers, request_headers, .. } = behaviour;
    if (wanted.headers != Headers::None || response_headers.is_some() || request_headers.is_some())
        && let Some(shown) = most_urgent(decision, |_| true)
    {
        add_family(to_client, decision, shown, wanted);
        add_named(to_client, shown, response_headers.as_ref());
        add_named(to_upstream, shown, request_headers.as_ref());
    }
    if wanted.upstream_headers && (behaviour.shadow || !decision.refused) {
        add_for_upstream(to_upstream, decision, wanted);
    }
    if behaviour.unit_headers {
        add_units(to_client, decision);
    }
    if !decision.refused && readings(decision, true).any(|reading| reading.overage) {
        set(to_client, "X-RateLimit-Overage", true);
    }
    if decision.refused
        && !behaviour.shadow
        && (wanted.headers != Headers::None || wanted.json_body)
    {
        add_refusal(response, decision, wanted);
    }
}

/// The headers that the domain's rules ask for.
fn add_family(headers: &mut List, decision: &Decision, shown: &Reading, wanted: Response) {
    let (left, reset) = (shown.left(), shown.reset_seconds());
    match wanted.headers {
        Headers::None => {}
        Headers::XRateLimit => {
            let epoch = ((shown.now + shown.reset()) / SECOND).ceil() as u64;
            set(headers, "X-RateLimit-Limit", shown.rate);
            set(headers, "X-RateLimit-Remaining", left);
            set(headers, "X-RateLimit-Reset", if wanted.epoch { epoch } else { reset });
        }
        Headers::Ietf => {
            set(headers, "RateLimit", format!("{};r={left};t={reset}", policy_name(shown)));
            set(headers, "RateLimit-Policy", policies(shown, readings(decision, false)));
        }
    }
}

fn add_for_upstream(headers: &mut List, decision: &Decision, wanted: Response) {
    if let Some(shown) = most_urgent(decision, |_| true) {
        let family =
            if wanted.headers == Headers::None { Headers::XRateLimit } else { wanted.headers };
        add_family(headers, decision, shown, Response { headers: family, ..wanted });
    }
    let in_shadow = |status: &Status| status.demand.policy.shadow && status.is_over();
    if decision.refused || decision.statuses.iter().any(in_shadow) {
        set(headers, "X-RateLimit-Shadow", "over");
    }
}

/// The headers that envoyproxy/ratelimit's variables name.
fn add_named(headers: &mut List, shown: &Reading, names: Option<&[String; 3]>) {
    let values = [shown.rate, shown.left(), shown.reset_seconds()];
    for (name, value) in names.into_iter().flatten().zip(values) {
        set(headers, name, value);
    }
}

fn add_units(headers: &mut List, decision: &Decision) {
    for (name, unit) in Unit::NAMES {
        let of_unit = |Reading { limit, .. }: &Reading| {
            limit.unit == unit && limit.multiplier == 1 && !limit.is_in_flight()
        };
        if let Some(shown) = most_urgent(decision, of_unit) {
            let units = format!("{}{}s", name[..1].to_uppercase(), &name[1..]);
            set(headers, &format!("RateLimit-Limit-{units}"), shown.rate);
            set(headers, &format!("RateLimit-Remaining-{units}"), shown.left());
        }
    }
}

fn add_refusal(response: &mut RateLimitResponse, decision: &Decision, wanted: Response) {
    let headers = &mut response.response_headers_to_add;
    let refusing = readings(decision, true).filter(|reading| reading.refused);
    let longest = refusing.map(|reading| reading.wait).fold(0.0, f64::max);
    let wait = Some(longest * (1.0 + fastrand::f64() * wanted.retry_jitter))
        .filter(|wait| wait.is_finite());
    let in_units = |unit: f64| wait.map(|wait| (wait / unit).ceil().max(1.0) as u64);
    if let Some(seconds) = in_units(SECOND).filter(|_| wanted.headers != Headers::None) {
        set(headers, "Retry-After", seconds);
    }
    if wanted.json_body {
        set(headers, "content-type", "application/json");
        let shown = most_urgent(decision, |reading| reading.refused);
        let limit = shown.map(|reading| format!(" of {}", reading.limit.sized(reading.rate)));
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

/// The limit's name, or one made of its size.
pub fn name_of(reading: &Reading) -> String {
    match reading.limit.name.as_str() {
        "" if reading.limit.is_in_flight() => format!("{}-at-once", reading.rate),
        "" => format!("{}-per-{}s", reading.rate, reading.limit.window_seconds()),
        name => name.into(),
    }
}

/// A string of RFC 9651, which takes only printable ASCII.
fn policy_name(reading: &Reading) -> String {
    let ascii = name_of(reading).replace(|letter| !matches!(letter, ' '..='~'), "?");
    format!("\"{}\"", ascii.replace('\\', r"\\").replace('"', "\\\""))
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
    let policy = |(name, reading): &(String, &Reading)| match reading.limit.is_in_flight() {
        true => format!("{name};q={};qu=\"concurrent-requests\"", reading.rate),
        false => format!("{name};q={};w={}", reading.rate, reading.limit.window_seconds()),
    };
    listed.iter().map(policy).collect::<Vec<_>>().join(", ")
}
