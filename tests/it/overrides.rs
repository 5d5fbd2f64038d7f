//! `weir override`, and its routes.

use serde_json::{Value, json};

use crate::{prelude::*, support::sharding::Sharding};

/// With an admin token, which `tell` knows.
pub fn managed(rules: &str) -> Setup {
    Setup::new(rules).envs("WEIR_ADMIN_TOKEN=hunter2")
}

/// Runs a command against the admin port of `server`.
pub fn tell(server: &Weir, line: &str) -> Finished {
    weir(&format!("{line} --addr 127.0.0.1:{} --token hunter2", server.admin))
}

/// Sets a limit for each of `values` of the key `k`, through the route.
fn set_all(server: &Weir, values: std::ops::Range<usize>, limit: u32) -> (u16, String) {
    let descriptor = |value: usize| json!({"entries": [{"key": "k", "value": value.to_string()}]});
    let body = json!({"domain": "d", "descriptors": values.map(descriptor).collect::<Value>(), "limit": limit});
    send(
        HTTP.post(url(server.admin, "/api/overrides"))
            .bearer_auth("hunter2")
            .body(body.to_string()),
    )
}

#[track_caller]
fn wait_until_all_have(fleet: &[Weir], descriptor: &str, left: u32) {
    for server in fleet {
        wait_until(&format!("{descriptor} has {left}"), || server.left(descriptor) == left);
    }
}

#[test]
fn an_override_keeps_the_usage_and_reaches_every_replica_on_every_topology() {
    let (redis, cluster, servers) =
        (Redis::start(), Cluster::start(), [(); 2].map(|()| Redis::start()));
    let proxy = Sharding::twemproxy(&servers, true);
    for url in [redis.url(), cluster.url(), proxy.url()] {
        let fleet = Weir::fleet(|_| managed(&yearly("k", 3, "charge: admitted")).redis(&url));
        assert_eq!(in_turn(&fleet, 6, "k=a"), 3);
        assert_eq!(tell(&fleet[0], "override set --limit 10 d k=a").ok(), "set d k=a: 10\n");
        wait_until_all_have(&fleet, "k=a", 7);
        assert_eq!([in_turn(&fleet, 9, "k=a"), in_turn(&fleet, 9, "k=b")], [7, 3]);

        tell(&fleet[1], "override set --unlimited d k=a").ok();
        wait_until_all_have(&fleet, "k=a", u32::MAX);
        tell(&fleet[2], "override set --limit 0 d k=c").ok();
        wait_until_all_have(&fleet, "k=c", 0);
        assert_eq!([in_turn(&fleet, 30, "k=a"), in_turn(&fleet, 3, "k=c")], [30, 0]);

        tell(&fleet[0], "override remove d k=a k=c").ok();
        wait_until_all_have(&fleet, "k=a", 0);
        wait_until_all_have(&fleet, "k=c", 3);
    }
}

#[test]
fn an_override_holds_through_an_outage_an_emptied_redis_and_a_restart_of_every_replica() {
    let mut redis = Redis::start();
    let url = redis.url();
    let setup = |_| managed(&yearly("k", 3, "")).redis(&url);
    let fleet = Weir::fleet(setup);
    assert_eq!(set_all(&fleet[0], 0..1000, 30).0, 200);
    fleet.iter().for_each(|server| server.wait_for("weir_overrides", &[], 1000.0));

    redis.process.kill();
    fleet.iter().for_each(|server| server.wait_for_open_breakers(1));
    assert_eq!([in_turn(&fleet, 60, "k=0"), in_turn(&fleet, 60, "k=other")], [30, 3]);
    assert_has(&tell(&fleet[1], "override set --limit 9 d k=late").err, &["503", "Redis"]);

    redis.restart("");
    wait_until("the board is back", || redis.ask::<u32>("ZCARD weir:1:board") > 1000);
    drop(fleet);
    let server = setup(0).start();
    assert_eq!(["k=1", "k=999", "k=late"].map(|key| server.left(key)), [30, 30, 3]);

    redis.tell("FLUSHALL");
    wait_until("the board is back again", || redis.ask::<u32>("ZCARD weir:1:board") > 1000);
}

#[test]
fn an_override_is_listed_logged_and_shown_in_usage_without_a_sensitive_value() {
    let rules = "- {key: k, sensitive: true, rate_limits: [{unit: year, requests_per_unit: 5}, {name: fast, algorithm: gcra, unit: month, requests_per_unit: 4, burst: 2}]}";
    let redis = Redis::start();
    let setup = managed(rules).redis(&redis.url());
    let events = setup.folder.path().join("events");
    let server = setup.env("WEIR_EVENTS", &events).envs("WEIR_EVENTS_SAMPLE=0.0001").start();
    assert_eq!(tell(&server, "override list").ok(), "There are no overrides.\n");
    tell(&server, "override set --name fast --limit 8 --for 24h --note sale\n! d k=secret").ok();
    assert_eq!(server.left("k=secret"), 4, "the burst keeps its proportion");
    for line in ["override list", "usage d k=secret"] {
        assert_has(&tell(&server, line).ok(), &["k=#", ": 8 for fast, until 20", "Z (sale\\n!)\n"]);
    }
    assert_has(&tell(&server, "override remove d k=secret").ok(), &["removed d k=#"]);
    assert_eq!(server.left("k=secret"), 2);

    let lines = || fs::read_to_string(&events).unwrap();
    wait_until("the events are written", || lines().contains("override_removed"));
    let first: Value = serde_json::from_str(lines().lines().next().unwrap()).unwrap();
    assert_eq!([&first["event"], &first["limit"]], [&json!("override_set"), &json!(8)]);
    assert_has(&server.log(), &["override set", "override removed"]);
    let stored = redis.ask::<Vec<String>>("ZRANGE weir:1:board 0 -1").concat();
    assert!(![server.log(), lines(), stored].concat().contains("secret"));
}

#[test]
fn an_override_ends_by_itself_and_is_for_the_value_as_it_is_counted() {
    let rules = domain(&yearly("a", 3, "")) + "keys: {a: {as: address, ipv6_prefix: 64}}";
    let server = managed(&rules).start();
    let out = tell(&server, "override set --limit 7 d a=[2001:db8::1]:80").ok();
    assert_eq!((out.as_str(), server.left("a=2001:db8::2")), ("set d a=2001:db8::/64: 7\n", 7));
    assert_has(&tell(&server, "usage d a=2001:db8::3").ok(), &["overridden to 7: 0 used, 7 left"]);
    let out = tell(&server, "override set --limit 8 --for 100ms d a=2001:db8::/64").ok();
    assert_has(&out, &["replaced d a=2001:db8::/64: 7\nset "]);
    wait_until("it has ended", || server.left("a=2001:db8::2") == 3);
    assert_eq!(tell(&server, "override list").ok(), "There are no overrides.\n");
}

#[test]
fn one_part_of_an_additive_allowance_can_be_sized_and_all_of_it_blocked() {
    let limits = "[{name: plan, requests_per_unit: 2}, {name: extra, requests_per_unit: 1}]";
    let rule =
        format!("- {{key: k, combine: additive, defaults: {{unit: year}}, rate_limits: {limits}}}");
    let server = managed(&rule).start();
    for (index, (terms, admitted)) in [
        ("--name extra --limit 5", 7),
        ("--name plan --limit 0", 1),
        ("--limit 0", 0),
        ("--unlimited", 9),
    ]
    .into_iter()
    .enumerate()
    {
        tell(&server, &format!("override set {terms} d k={index}")).ok();
        assert_eq!(server.admitted(9, &format!("k={index}")), admitted, "{terms}");
    }
}

#[test]
fn a_wrong_override_is_refused_whole_with_its_cause() {
    let rules = yearly("k", 1, "")
        + "- {key: two, rate_limits: [{unit: day, requests_per_unit: 1}, {unit: year, requests_per_unit: 2}]}\n- key: free";
    let server = managed(&rules).start();
    for (line, cause) in [
        ("set --limit 5 d k=a kk=a", "did you mean `k`?"),
        ("set --limit 5 e k=a", "domain"),
        ("set --limit 5 d k=a free=a", "free=a: its rule has no limit"),
        ("set --limit 5 d two=a", "name one of its limits: day, year"),
        ("set --limit 5 --name week d two=a", "no limit has that name; there are: day, year"),
        ("set --limit 5 --for soon d k=a", "`for`"),
        ("set --limit 5 --for 0s d k=a", "`for` must be above 0"),
        (&format!("set --limit 5 --note {} d k=a", "x".repeat(129)), "longer than 128 bytes"),
        ("remove d k=a", "k=a has no such override"),
    ] {
        let refused = tell(&server, &format!("override {line}"));
        assert_eq!(refused.code, Some(1), "{line}");
        assert_has(&refused.err, &[cause]);
    }
    for line in ["set --limit 5", "remove"] {
        let line = format!("override {line} --addr 127.0.0.1:{} --token wrong d k=a", server.admin);
        assert_has(&weir(&line).err, &["401 Unauthorized"]);
    }
    assert_eq!(set_all(&Weir::start(&rules), 0..1, 5).0, 403);
    assert_eq!(tell(&server, "override list").ok(), "There are no overrides.\n");
}

#[test]
fn at_the_bound_a_new_override_is_refused_and_an_old_one_can_be_changed() {
    let server = managed(&yearly("k", 1, "")).start();
    for start in (0..100_000).step_by(1000) {
        assert_eq!(set_all(&server, start..start + 1000, 5).0, 200);
    }
    let (status, cause) = set_all(&server, 99_999..100_001, 6);
    assert_eq!((status, server.left("k=99999")), (507, 5));
    assert_has(&cause, &["there is room for 100000 overrides"]);
    assert_eq!(set_all(&server, 0..2, 6).0, 200);
    tell(&server, "override remove d k=7").ok();
    assert_eq!(set_all(&server, 99_999..100_001, 6).0, 200);
}

#[test]
fn a_user_of_redis_needs_more_rights_only_once_there_is_an_override() {
    let redis = Redis::with("user default on nopass ~* +@all -zrange -zrem");
    let server = managed(&yearly("k", 3, "")).redis(&redis.url()).start();
    assert_eq!((server.admitted(4, "k=a"), server.decided_by("fallback")), (3, 0.0));
    assert!(!server.log().contains("WARN"), "{}", server.log());

    assert_has(
        &tell(&server, "override set --limit 5 d k=b").err,
        &["503", "holds on this replica"],
    );
    server.wait_for_log("zrange");
    assert_eq!((server.admitted(6, "k=b"), server.decided_by("fallback")), (5, 0.0));
    redis.tell("ACL SETUSER default +zrange +zrem");
    wait_until("it has gone out", || redis.ask::<u32>("ZCARD weir:1:board") == 2);
}
