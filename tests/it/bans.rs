//! `ban`. How long bans last, and what faults do to them, is in the simulation.

use serde_json::{Value, json};

use crate::{
    overrides::{managed, tell},
    prelude::*,
};

fn banning(more: &str) -> String {
    domain(&yearly("k", 2, &format!("ban: {{after: 3, for: 1h}}, {more}")))
        + "response: {headers: x-ratelimit}"
}

fn bans(server: &Weir) -> Vec<Value> {
    let mut all: Value = serde_json::from_str(&get(server.admin, "/api/bans").1).unwrap();
    serde_json::from_value(all["bans"].take()).unwrap()
}

#[test]
fn refusals_on_all_replicas_add_up_to_a_ban_that_usage_shows_and_a_reset_lifts() {
    let cluster = Cluster::start();
    let fleet = Weir::fleet(|_| managed(&banning("charge: admitted")).redis(&cluster.url()));
    assert_eq!([in_turn(&fleet, 5, "k=a"), in_turn(&fleet, 4, "k=b")], [2, 2]);
    for server in &fleet {
        wait_until("the ban is known", || bans(server).len() == 1);
        server.wait_for("weir_bans", &[], 1.0);
    }
    assert_eq!(fleet.iter().map(|server| server.metric("weir_bans_total", &[])).sum::<f64>(), 1.0);
    let ban = &bans(&fleet[0])[0];
    assert_eq!([&ban["descriptor"], &ban["number"]], [&json!("k=a"), &json!(1)]);

    for key in ["k=a", "k=b"] {
        fleet[0].ask(request(key).refund(2));
    }
    wait_until("the refund is seen", || fleet[0].left("k=b") == 2);
    assert_eq!(in_turn(&fleet, 3, "k=a"), 0, "a ban holds whatever the usage");
    let wait = || fleet[2].ask("k=a").header("Retry-After").unwrap().parse::<u32>().unwrap();
    wait_until("the wait is the ban's", || (3500..=3600).contains(&wait()));
    assert_has(&tell(&fleet[2], "usage d k=a").ok(), &["0 used", "banned for another "]);

    assert_has(&tell(&fleet[2], "reset d k=a").ok(), &["its ban is lifted"]);
    fleet.iter().for_each(|server| wait_until("it is lifted", || server.left("k=a") == 2));
    assert_eq!(in_turn(&fleet, 4, "k=a"), 2);
    assert!(bans(&fleet[2]).is_empty(), "the earlier refusals are forgotten");
}

#[test]
fn a_ban_and_its_end_are_events_and_its_refusals_name_their_cause() {
    let setup = managed(&banning(""));
    let path = setup.folder.path().join("events");
    let server = setup.env("WEIR_EVENTS", &path).start();
    assert_eq!(server.admitted(6, "k=a"), 2);
    tell(&server, "reset d k=a").ok();
    let text = || fs::read_to_string(&path).unwrap();
    wait_until("the events are written", || text().contains("ban_lifted"));
    let events: Vec<Value> =
        text().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let count = |field, value: &str| events.iter().filter(|event| event[field] == value).count();
    assert_eq!(
        [count("event", "over_limit"), count("event", "ban"), count("cause", "ban")],
        [4, 1, 1]
    );
    assert_has(&server.log(), &["banned", "ban lifted"]);
}

#[test]
fn only_a_limits_own_refusals_count_and_an_exempt_or_shadowed_key_is_never_refused() {
    let ban = "ban: {after: 3, for: 1h}, charge: admitted";
    let shadowed = yearly("s", 0, ban).replace("key: s,", "key: s, shadow_mode: true,");
    let server = managed(&[yearly("k", 2, ban), yearly("other", 0, ""), shadowed].concat()).start();
    assert_eq!([server.admitted(9, "k=a other=x"), server.admitted(2, "k=a")], [0, 2]);
    assert_eq!([server.admitted(9, "k=b"), server.admitted(9, "s=b")], [2, 9]);
    tell(&server, "override set --unlimited d k=b").ok();
    assert_eq!(server.admitted(9, "k=b"), 9);
}

#[test]
fn at_the_bound_a_key_is_spared_with_a_warning_and_its_limit_still_holds() {
    let server = Weir::start(&yearly("k", 0, "ban: {after: 1, for: 1h}"));
    for call in 0..3126 {
        let keys: Vec<_> = (0..16).map(|key| format!("k={call}-{key}")).collect();
        assert!(!server.passes(&keys.join(" ")));
    }
    let counts =
        ["weir_bans_total", "weir_bans_skipped_total"].map(|name| server.metric(name, &[]));
    assert_eq!(counts, [50_000.0, 16.0]);
    assert_has(&server.log(), &["a key was not banned: there are 50000 bans already"]);
}

#[test]
fn a_ban_that_several_replicas_earn_at_once_is_announced_once() {
    let redis = Redis::start();
    let fleet = Weir::fleet(|_| Setup::new(&banning("")).redis(&redis.url()));
    let announced =
        || fleet.iter().map(|server| server.metric("weir_bans_total", &[])).sum::<f64>();
    // The others wait only a moment for the one that was first, and a busy machine can hold it up.
    let is_announced_once = |key: u8| {
        let before = announced();
        assert_eq!(passed(&at_once(&fleet, 30, &format!("k={key}"))), 2);
        fleet.iter().for_each(|server| server.wait_for("weir_bans", &[], key.into()));
        announced() == before + 1.0
    };
    assert!((1..=3).any(is_announced_once));
}
