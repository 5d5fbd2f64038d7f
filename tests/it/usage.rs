//! What a look-up says of the next call, held against what that call then gets.

use serde_json::Value;

use crate::{
    overrides::{managed, tell},
    prelude::*,
    support::browser::Browser,
};

/// With the header that tells of overage.
fn with_headers(descriptors: &str) -> Setup {
    managed(&(domain(descriptors) + "response: {headers: x-ratelimit}"))
}

fn unlocked_page(server: &Weir) -> Browser {
    let mut page = Browser::open(&url(server.admin, "/"));
    page.wait_for("replicas", "this one");
    page.enter("#token", "hunter2");
    page.wait_for("token-state", "Unlocked");
    page
}

fn look_up(server: &Weir, key: &str) -> Value {
    let usage = tell(server, &format!("usage --json d {key}")).ok();
    serde_json::from_str::<Value>(&usage).unwrap()["descriptors"][0].take()
}

/// The state before each of so many calls, which it must foretell.
#[track_caller]
fn states(server: &Weir, key: &str, calls: usize) -> String {
    let next = |_| {
        let state = look_up(server, key)["limits"][0]["state"].as_str().unwrap().to_owned();
        let passes = matches!(&*state, "has_room" | "overage" | "allowing");
        // No turn in a leaky bucket of a year comes within this deadline.
        let answer = server.within(Duration::from_secs(30)).ask(key);
        let is_overage = answer.header("X-RateLimit-Overage").is_some();
        assert_eq!((answer.passed(), is_overage), (passes, state == "overage"), "{key}: {state}");
        state
    };
    (0..calls).map(next).collect::<Vec<_>>().join(" ")
}

#[test]
fn the_state_foretells_the_next_call_in_memory_and_on_redis() {
    let mut cases = vec![
        ("over", yearly("over", 1, "overage: 100%"), "has_room overage used_up"),
        ("zero", yearly("zero", 0, ""), "blocked"),
        ("leaky", yearly("leaky", 9, "algorithm: leaky_bucket"), "has_room queued"),
        (
            "hurried",
            yearly("hurried", 9, "algorithm: leaky_bucket, max_delay: 1s"),
            "has_room queue_too_long",
        ),
        ("slots", "- {key: slots, rate_limit: {in_flight: 1}}\n".into(), "has_room used_up"),
        (
            "sum",
            "- {key: sum, combine: additive, defaults: {unit: year, requests_per_unit: 3, cost: 2},
                rate_limits: [{name: plan}, {name: top}]}\n"
                .into(),
            "has_room has_room has_room used_up",
        ),
        (
            "both",
            "- {key: both, combine: additive, defaults: {unit: year, requests_per_unit: 1},
                rate_limits: [{overage: 100%}, {}]}\n"
                .into(),
            "has_room overage overage used_up",
        ),
    ];
    for name in &ALGORITHMS[..5] {
        let rule = yearly(name, 10, &format!("algorithm: {name}, cost: 4"));
        cases.push((name, rule, "has_room has_room used_up"));
    }
    let (rules, redis): (String, _) =
        (cases.iter().map(|(_, rule, _)| &**rule).collect(), Redis::start());
    for server in [with_headers(&rules), with_headers(&rules).redis(&redis.url())].map(Setup::start)
    {
        for (key, _, expected) in &cases {
            let calls = expected.split(' ').count();
            assert_eq!(states(&server, &format!("{key}=v"), calls), *expected, "{key}");
        }
        tell(&server, "override set --name top --limit 30 d sum=v").ok();
        assert_has(
            &tell(&server, "usage d sum=v gcra=v").ok(),
            &["(plan) plus 3 per year", "(top), overridden to 30: ", "less is left than one costs"],
        );
    }
}

#[test]
fn in_an_outage_the_state_follows_each_limits_choice_and_the_replicas_share() {
    let rules = ["local", "allow", "deny"]
        .map(|policy| yearly(policy, 1, &format!("on_store_failure: {policy}")))
        .concat()
        + &yearly("dear", 10, "algorithm: token_bucket, cost: 6")
        + &yearly("over", 3, "overage: 100%")
        + "- {key: slots, rate_limit: {in_flight: 3}}";
    let absent = format!("redis://127.0.0.1:{}", free_port());
    let server = with_headers(&rules).redis(&absent).args("--replicas 2").start();
    for (key, expected) in [
        ("local=v", "has_room used_up"),
        ("allow=v", "allowing allowing"),
        ("deny=v", "denying denying"),
        ("dear=v", "used_up"),
        ("over=v", "has_room overage overage used_up"),
        ("slots=v", "has_room has_room used_up"),
    ] {
        assert_eq!(states(&server, key, expected.split(' ').count()), expected, "{key}");
    }
}

#[test]
fn shadow_mode_is_told_whether_the_rule_or_the_server_has_it() {
    let rules = yearly("k", 0, "")
        + "- {key: tried, shadow_mode: true, rate_limit: {unit: year, requests_per_unit: 0}}";
    let is_shadow = |server: &Weir, key| {
        let shadow = look_up(server, key)["shadow"] == true;
        assert_eq!(server.passes(key), shadow);
        assert_eq!(tell(server, &format!("usage d {key}")).ok().contains("shadow mode"), shadow);
        shadow
    };
    let [plain, all] =
        [managed(&rules), managed(&rules).envs("SHADOW_MODE=true")].map(Setup::start);
    assert_eq!(["k=v", "tried=v"].map(|key| is_shadow(&plain, key)), [false, true]);
    assert!(is_shadow(&all, "k=v"));

    let mut page = Browser::open(&url(all.admin, "/"));
    page.wait_for("verdict", "SHADOW_MODE is on");
    page.enter("#descriptor", "k=v");
    page.wait_for("found", "its calls pass whatever the limits say");
}

#[test]
fn a_ban_behind_an_override_can_be_lifted() {
    let server = managed(&yearly("k", 1, "charge: admitted, ban: {after: 1, for: 1h}")).start();
    let mut page = unlocked_page(&server);
    for (value, size, shown) in [
        ("blocked", "--limit 0", "blocked, and banned for"),
        ("exempt", "--unlimited", "But for the override, it is banned for"),
    ] {
        let key = format!("k={value}");
        assert_eq!(states(&server, &key, 3), "has_room used_up banned");
        tell(&server, &format!("override set {size} d {key}")).ok();
        assert_eq!(server.passes(&key), value == "exempt");
        assert_has(&tell(&server, &format!("usage d {key}")).ok(), &["banned for another"]);
        page.enter("#descriptor", &key);
        page.wait_for("found", &key);
        assert_has(&page.text("customer"), &[shown]);
        page.enter("#lift", "");
        page.wait_for("done", "its ban was lifted");
        tell(&server, &format!("override remove d {key}")).ok();
        assert_eq!(look_up(&server, &key)["limits"][0]["state"], "used_up");
    }
}

#[test]
fn a_click_on_a_key_that_brings_its_own_limit_looks_up_and_resets_that_one() {
    let server = managed(&yearly("k", 10, "")).start();
    let mut page = unlocked_page(&server);
    // Its refusals under the rule are a row of their own.
    assert_eq!(server.admitted(11, "k=v"), 10);
    // The second has no rule.
    for key in ["k=v", "other=v"] {
        let mut call = request(key).limited_to(1, 6);
        call.descriptors[0].limit.as_mut().unwrap().unit_multiplier = Some(2);
        assert_eq!(server.admitted(3, call.clone()), 1);
        page.wait_for("keys", &format!("{key}, at 1/2years"));
        page.enter(&format!("#keys button[data-typed=\"{key}\"][data-limit^=\"1\"]"), "");
        page.wait_for("found", key);
        assert_has(&page.text("limits"), &["1 per 2 years, fixed_window used up"]);
        page.enter("#reset", "");
        page.wait_for("done", "its usage was reset");
        assert!(server.passes(call));
    }
    page.enter("#descriptor", "k=v");
    page.wait_for("found", "k=v");
    page.enter("#size", "5");
    page.wait_for("limits", "1 per 2 years, fixed_window, overridden to 5 has room");
    page.enter("#own-limit", "often");
    page.wait_for("found", "write the limit as N/UNIT");
}
