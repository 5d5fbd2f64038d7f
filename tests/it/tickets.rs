//! `in_flight` and `reserve`, as gRPC callers and operators meet them.

use serde_json::{Value, json};

use crate::{
    overrides::{managed, tell},
    prelude::*,
    simulate::{Desk, combined},
    support::{browser::Browser, sharding::Sharding},
};

const RULES: &str = "- {key: slots, rate_limit: {in_flight: 2}}
- {key: many, rate_limit: {in_flight: 12}}
- {key: brief, rate_limits: [{in_flight: 1, release_after: 3s}, {unit: year, requests_per_unit: 99, reserve: true, release_after: 3s}]}
- {key: budget, rate_limit: {unit: year, requests_per_unit: 1000, reserve: true}}
- {key: both, rate_limits: [{in_flight: 2}, {algorithm: sliding_log, unit: year, requests_per_unit: 3}]}
- {key: shadow, shadow_mode: true, rate_limit: {in_flight: 1}}
- {key: none, rate_limit: {unit: year, requests_per_unit: 0}}";

/// The tickets of so many calls at once. Just those that pass must have one.
fn tickets(fleet: &[Weir], calls: usize, request: impl Into<RateLimitRequest>) -> Vec<String> {
    let answers = at_once(fleet, calls, request);
    assert!(answers.iter().all(|answer| answer.passed() == answer.ticket().is_some()));
    answers.iter().filter_map(|answer| answer.ticket().map(str::to_owned)).collect()
}

#[track_caller]
fn release(weir: &Weir, ticket: &str) {
    assert!(weir.passes(&format!("weir_release={ticket}")));
}

#[track_caller]
fn settle(weir: &Weir, ticket: &str, hits: u64) {
    assert!(weir.passes(request(&format!("weir_settle={ticket}")).hits(hits).in_domain("any")));
}

/// The `limits` that `/api/usage` gives.
pub fn usage(weir: &Weir, domain: &str, key: &str, value: &str) -> Value {
    let body =
        json!({"domain": domain, "descriptors": [{"entries": [{"key": key, "value": value}]}]});
    let mut answer: Value =
        serde_json::from_str(&post(weir.admin, "/api/usage", &body.to_string()).1).unwrap();
    answer["descriptors"][0]["limits"].take()
}

#[track_caller]
fn wait_for_usage(weir: &Weir, key: &str, used: u64) {
    wait_until(&format!("{key} has {used} in use"), || {
        usage(weir, "d", key, "v")[0]["used"] == used
    });
}

pub fn total(fleet: &[Weir], metric: &str, event: &str) -> f64 {
    fleet.iter().map(|weir| weir.metric(metric, &[&format!("event=\"{event}\"")])).sum()
}

/// In memory, and with three replicas on one Redis, on a Cluster and behind a proxy.
fn on_every_store(rules: &str, test: impl Fn(&[Weir])) {
    test(&[managed(rules).start()]);
    let (redis, cluster, servers) =
        (Redis::start(), Cluster::start(), [(); 2].map(|()| Redis::start()));
    let proxy = Sharding::twemproxy(&servers, false);
    for url in [redis.url(), cluster.url(), proxy.url()] {
        let fleet = Weir::fleet(|_| managed(rules).redis(&url));
        test(&fleet);
        assert!(fleet.iter().all(|weir| weir.decided_by("fallback") == 0.0));
    }
}

#[test]
fn a_cap_holds_and_a_ticket_frees_its_slot_once_on_any_replica() {
    on_every_store(RULES, |fleet| {
        let held = tickets(fleet, 7, "slots=v");
        assert_eq!(held.len(), 2);
        let (cut, changed) = (&held[0][..held[0].len() - 2], held[0].replacen('A', "B", 1));
        for (weir, wrong) in
            fleet.iter().cycle().zip([cut, &changed, "", "forged", &format!("A{}", "Q".repeat(99))])
        {
            release(weir, wrong);
        }
        settle(&fleet[0], &held[0], 1);
        assert_eq!(tickets(fleet, 3, request("slots=v").hits(0)).len(), 0);

        fleet.iter().chain(fleet).for_each(|weir| release(weir, &held[0]));
        assert_eq!(tickets(fleet, 7, "slots=v").len(), 1);
        assert!(fleet[0].passes(&format!("slots=v weir_release={}", held[1])));
        let events =
            ["issued", "released", "ignored"].map(|event| total(fleet, "weir_slots_total", event));
        assert_eq!(events, [4.0, 2.0, 4.0 + 2.0 * fleet.len() as f64]);
        assert_eq!(fleet[0].metric("weir_unmatched_descriptors_total", &[]), 0.0);
    });
}

#[test]
fn estimates_at_once_keep_to_a_budget_and_each_is_corrected_once_under_every_algorithm() {
    let rule = |name| yearly(name, 1000, &format!("algorithm: {name}, reserve: true"));
    on_every_store(&ALGORITHMS[..5].iter().copied().map(rule).collect::<String>(), |fleet| {
        for name in &ALGORITHMS[..5] {
            let held = tickets(fleet, 20, request(&format!("{name}=v")).hits(400));
            assert_eq!(held.len(), 2, "{name}");
            release(&fleet[0], &held[0]);
            fleet.iter().chain(fleet).for_each(|weir| settle(weir, &held[0], 150));
            wait_for_usage(&fleet[0], name, 550);
            fleet.iter().rev().chain(fleet).for_each(|weir| settle(weir, &held[1], 2000));
            wait_for_usage(&fleet[0], name, 2150);
        }
    });
}

#[test]
fn a_refused_call_holds_nothing_whichever_limit_refused_it() {
    on_every_store(RULES, |fleet| {
        assert_eq!(tickets(fleet, 5, "slots=v budget=v none=v").len(), 0);
        wait_for_usage(&fleet[0], "slots", 0);
        wait_for_usage(&fleet[0], "budget", 0);

        let held: Vec<_> = (0..5).flat_map(|_| tickets(fleet, 1, "both=v many=v")).collect();
        wait_for_usage(&fleet[0], "many", 2);
        held.iter().for_each(|ticket| release(&fleet[0], ticket));
        assert_eq!((held.len(), in_turn(fleet, 5, "both=v")), (2, 1));
        wait_for_usage(&fleet[0], "both", 1);

        let answers = [(); 2].map(|()| fleet[0].ask("shadow=v"));
        assert_eq!(
            answers.map(|answer| (answer.passed(), answer.ticket().is_some())),
            [(true, true), (true, false)]
        );
    });
}

#[test]
fn a_ticket_that_expires_frees_its_slot_stays_charged_and_is_shown_until_a_reset() {
    on_every_store(RULES, |fleet| {
        let held = tickets(fleet, 1, request("brief=v").hits(7));
        wait_for_usage(&fleet[0], "brief", 0);
        wait_until("both have expired", || {
            usage(&fleet[0], "d", "brief", "v")[1]["tickets"]["open"] == 0
        });
        settle(&fleet[0], &held[0], 1);
        let out = tell(&fleet[0], "usage d brief=v").ok();
        assert_has(&out, &["1 at once, held for up to 3s: 0 used, 1 left\n", "7 used, 92 left"]);
        assert_eq!(
            out.matches("tickets: 0 open, 1 expired without coming back").count(),
            2,
            "{out}"
        );
        assert_eq!(
            ["weir_slots_total", "weir_reservations_total"]
                .map(|name| total(fleet, name, "expired")),
            [1.0; 2]
        );

        assert_eq!(tickets(fleet, 3, "slots=v").len(), 2);
        assert_has(&tell(&fleet[0], "reset d slots=v brief=v").ok(), &["2 were used"]);
        assert_eq!(tell(&fleet[0], "usage d brief=v").ok().matches("0 expired").count(), 2);
        tell(&fleet[0], "override set --limit 3 d slots=v").ok();
        assert_eq!(tickets(&fleet[..1], 9, "slots=v").len(), 3);
    });
}

#[test]
fn a_call_that_is_cancelled_holds_nothing() {
    let redis = Redis::start();
    let weir = Setup::new(RULES).redis(&redis.url()).start();
    redis.tell("CLIENT PAUSE 60000 WRITE");
    let client = Client::clone(&weir);
    let call =
        RUNTIME.spawn(async move { client.call(request("slots=v budget=v").hits(400)).await });
    weir.wait_for("ratelimit_service_total_requests", &[], 1.0);
    call.abort();
    assert!(RUNTIME.block_on(call).is_err());
    // On the same connection, so weir has seen the cancellation when it answers.
    assert!(weir.passes("other=v"));
    redis.tell("CLIENT UNPAUSE");
    wait_until("the reservation has come and gone", || {
        let rolls: Vec<String> = redis.ask("KEYS *:roll");
        rolls.iter().any(|roll| redis.ask::<u32>(&format!("ZCOUNT {roll} -inf 0")) == 1)
    });
    wait_for_usage(&weir, "slots", 0);
    wait_for_usage(&weir, "budget", 0);
    assert_eq!(weir.metric("weir_slots_total", &[]), 0.0);
}

#[test]
fn in_an_outage_each_replica_has_its_share_and_tickets_from_before_end_rightly() {
    let redis = Redis::start();
    let link = Proxy::to(redis.port);
    let fleet = Weir::fleet(|_| Setup::new(RULES).redis(&link.url()).envs("WEIR_STORE_TIMEOUT=2s"));
    let before = tickets(&fleet, 3, request("many=v budget=v").hits(100));
    // So that each has seen all three.
    fleet.iter().for_each(|weir| wait_for_usage(weir, "many", 3));
    link.cut();
    fleet.iter().for_each(|weir| weir.wait_for_open_breakers(1));

    let during = tickets(&fleet, 30, "many=v");
    assert_eq!(during.len(), 9);
    for _ in 0..2 {
        release(&fleet[0], &format!("{}A", before[1]));
        release(&fleet[0], &before[0]);
        release(&fleet[1], &during[0]);
        settle(&fleet[2], &before[0], 30);
    }
    let after = tickets(&fleet, 30, "many=v");
    assert_eq!(after.len(), 2);

    link.heal();
    fleet.iter().for_each(|weir| weir.wait_for_open_breakers(0));
    wait_for_usage(&fleet[0], "budget", 230);
    wait_for_usage(&fleet[0], "many", 12);
    [before, during, after].concat().iter().for_each(|ticket| release(&fleet[2], ticket));
    wait_for_usage(&fleet[0], "many", 0);
}

#[test]
fn a_ticket_outlasts_its_rule_its_replica_and_an_emptied_redis() {
    let mut redis = Redis::start();
    let url = redis.url();
    let first = [Setup::new(RULES).redis(&url).start()];
    let held = tickets(&first, 2, request("budget=v").hits(400));
    redis.restart("");
    wait_until("the secret is back", || redis.ask::<u32>("ZCARD weir:1:board") == 2);
    wait_for_usage(&first[0], "budget", 800);
    // A replica that is killed loses what it has yet to write, so each lives until Redis shows that.
    let witness = Setup::new(RULES).redis(&url).start();
    wait_for_usage(&witness, "budget", 800);
    drop(first);

    let without_the_rule = Setup::new("- key: other").redis(&url).start();
    settle(&without_the_rule, &held[0], 100);
    wait_for_usage(&witness, "budget", 500);
    let last = Setup::new(RULES).redis(&url).start();
    settle(&last, &held[1], 50);
    wait_for_usage(&last, "budget", 150);
}

#[test]
fn callers_and_operators_see_slots_but_no_ticket() {
    let rules = domain(RULES) + "response: {headers: ietf, body: json, metadata: true}";
    let server = Setup::new(&rules).envs("WEIR_LOG_LEVEL=debug").start();
    let call = |line: &str| weir(&format!("call --addr 127.0.0.1:{} d {line}", server.grpc)).ok();
    let out = call("slots=alice");
    assert_has(
        &out,
        &[
            "slots=alice: OK, 1 left of 2 at once\n",
            "metadata limit: 2-at-once",
            "q=2;qu=\"concurrent-requests\"",
        ],
    );
    let ticket = out.lines().find_map(|line| line.strip_prefix("  ticket ")).unwrap();
    call("slots=alice");
    assert_has(
        &call("slots=alice"),
        &["OVER_LIMIT", "Retry-After: 1\n", "of 2 at once is exceeded"],
    );
    assert_has(&call(&format!("weir_release={ticket}")), &["OK\n  weir_release: OK\n"]);

    assert_eq!(server.metric("weir_slots_peak", &["rule=\"slots\""]), 2.0);
    let mut page = Browser::open(&url(server.admin, "/"));
    page.wait_for("fullest", "slots=alice 2 of 2");
    page.wait_for("tickets", "Slots 2 1");
    let page = page.eval("document.body.innerHTML").to_string();
    assert!(
        server.log().contains("weir_release=#") && !(server.log() + &page).contains(&ticket[..30])
    );
}

#[test]
fn a_field_that_does_not_fit_tickets_is_named() {
    for (rule, cause) in [
        ("rate_limit: {in_flight: 2, unit: second}", "`unit` does not fit `in_flight`"),
        ("rate_limit: {in_flight: 2, reserve: true}", "`reserve` does not fit `in_flight`"),
        ("rate_limit: {in_flight: -2}", "`in_flight` must be"),
        ("rate_limit: {in_flight: 2, unlimited: true}", "takes no `in_flight`"),
        ("rate_limit: {in_flight: 2, release_after: 2d}", "from 1ms to 24h"),
        ("rate_limit: {in_flight: 2}, quota_mode: true", "does not fit `quota_mode`"),
        ("rate_limits: [{in_flight: 2}], combine: additive", "does not fit `combine: additive`"),
        ("rate_limit: {unit: day, release_after: 1m}", "needs `in_flight` or `reserve: true`"),
        ("rate_limit: {unit: day, reserve: true, charge: always}", "does not fit `charge: always`"),
        ("rate_limit: {unit: day, reserve: true, consistency: leased}", "`consistency: leased`"),
    ] {
        let (code, log) = Setup::new(&format!("- {{key: k, {rule}}}")).fails();
        assert_eq!(code, Some(2), "{rule}");
        assert_has(&log, &["rules.yaml:3", cause]);
    }
}

#[test]
fn a_limit_of_the_callers_own_lifts_no_cap() {
    assert_eq!(Weir::start(RULES).admitted(5, request("slots=v").limited_to(100, 3)), 2);
}

#[test]
fn rights_that_only_tickets_need_are_named_and_their_lack_is_no_outage() {
    let redis = Redis::with("user default on nopass ~* +@all -zcount");
    let weir = Setup::new(RULES).redis(&redis.url()).start();
    assert_eq!((weir.admitted(5, "slots=v"), weir.admitted(1, "none=v")), (2, 0));
    assert_eq!([weir.decided_by("fallback"), weir.decided_by("redis")], [5.0, 1.0]);
    assert!(weir.log().matches("+zcount").count() == 1 && !weir.log().contains("Redis failed"));
    redis.tell("ACL SETUSER default +zcount");
    wait_until("Redis has the tickets", || {
        let rolls: Vec<String> = redis.ask("KEYS *:roll");
        rolls.iter().any(|roll| redis.ask::<u32>(&format!("ZCOUNT {roll} 0 +inf")) == 2)
    });
}

#[test]
fn advice_leaves_rules_with_tickets_alone_and_says_so() {
    let rule = "- {key: remote_address, rate_limit: {in_flight: 1}}";
    let advice = Desk::new(rule, combined(0, "192.0.2.1").repeat(3)).run("advise log");
    assert_has(&advice.err, &["rules with either get no advice"]);
    assert!(!advice.ok().contains("In place of"));
}
