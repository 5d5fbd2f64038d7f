//! One address with several servers behind it.

use crate::{load::keys, prelude::*, support::sharding::Sharding};

fn rules() -> String {
    let stacked =
        "rate_limits: [{algorithm: gcra}, {algorithm: sliding_log, requests_per_unit: 20}]";
    yearly("ip", 1000, "charge: admitted")
        + &yearly("user", 10, "")
        + &format!("- {{key: two, defaults: {{unit: year, requests_per_unit: 10}}, {stacked}}}")
}

fn servers() -> [Redis; 3] {
    [(); 3].map(|()| Redis::start())
}

/// Three replicas admit exactly each limit, and say that they `found` what is there.
#[track_caller]
fn assert_exact(url: &str, variables: &str, found: &str) -> [Weir; 3] {
    let fleet =
        Weir::fleet(|_| Setup::new(&rules()).redis(url).envs("WEIR_ADMIN_TOKEN=t").envs(variables));
    let user = fastrand::u64(..);
    let passes = |(ip, weir): &(String, &Weir)| weir.passes(&format!("{ip} user={user}"));
    assert_eq!(keys("ip", 60).into_iter().zip(fleet.iter().cycle()).filter(passes).count(), 10);

    for key in (0..6).map(|number| format!("two={user}-{number}")) {
        let call = format!("ip={user} {key}");
        let mut admitted = passed(&at_once(&fleet, 60, &call));
        // On two servers, each limit may favour other calls, until those are given back.
        if found == BLIND_PROXY {
            wait_until("the limit is reached", || {
                admitted += usize::from(fleet[0].passes(&call));
                admitted >= 10
            });
        }
        assert_eq!((admitted, fleet[1].passes(&call)), (10, false));
        weir(&format!("reset --token t --addr 127.0.0.1:{} d {key}", fleet[0].admin)).ok();
        let usage = weir(&format!("usage --addr 127.0.0.1:{} d {key}", fleet[1].admin)).ok();
        assert_eq!(usage.matches(" 0 used").count(), 2, "{usage}");
    }
    wait_until("every charge is given back", || fleet[2].left(&format!("ip={user}")) == 940);

    for weir in &fleet {
        assert_eq!(weir.decided_by("fallback"), 0.0, "{}", weir.log());
        assert_has(&weir.log(), &[&format!("found={found}\n")]);
        assert_has(&get(weir.admin, "/api/status").1, &[&format!("\"kind\":\"{found}\"")]);
    }
    fleet
}

/// Short enough that a cut link is noticed.
const SILENCE: &str = "--store-timeout 2s";
const PROXY: &str = "a proxy over shards";
const BLIND_PROXY: &str = "a proxy over shards that ignores hash tags";

#[test]
fn limits_are_exact_behind_twemproxy() {
    let servers = servers();
    assert_exact(&Sharding::twemproxy(&servers, true).url(), "", PROXY);
    assert!(servers.iter().all(|server| !server.counters().is_empty()));
    let fleet = assert_exact(&Sharding::twemproxy(&servers, false).url(), "", BLIND_PROXY);
    assert_has(&fleet[0].log(), &["`combine: additive` are not exact", "hash_tag"]);
}

#[test]
fn a_twemproxy_that_wants_a_password_gets_it() {
    let servers = [(); 2].map(|()| Redis::with("requirepass secret"));
    let proxy = Sharding::twemproxy_with(&servers, "redis_auth: secret");
    let start = |login| Setup::new(&rules()).redis(&proxy.url()).envs(login).start();
    let weir = start("REDIS_AUTH=secret");
    assert_eq!((weir.admitted(11, "user=a"), weir.decided_by("fallback")), (10, 0.0));
    start("REDIS_AUTH=wrong").wait_for_log("invalid password");
    start("").wait_for_log("NOAUTH");
    start("REDIS_AUTH=default:secret").wait_for_log("hung up on a login with a user's name");
    let with_database = Setup::new(&rules()).redis(&format!("{}/2", proxy.url()));
    with_database
        .envs("REDIS_AUTH=secret")
        .start()
        .wait_for_log("hung up on the choice of a database");
}

#[test]
fn limits_are_exact_behind_envoy() {
    let servers = servers();
    assert_exact(&Sharding::envoy(&servers, true).url(), "", PROXY);
    assert_exact(&Sharding::envoy(&servers, false).url(), "", BLIND_PROXY);
}

#[test]
fn envoy_before_a_cluster_is_used_and_its_nodes_are_not_dialled() {
    let cluster = Cluster::start();
    for node in &cluster.nodes {
        node.tell("CONFIG SET requirepass secret");
    }
    let proxy = Sharding::envoy_before_a_cluster(&cluster.nodes, "secret");
    for variables in ["", "REDIS_TYPE=SINGLE", "WEIR_REDIS_MODE=proxy"] {
        assert_exact(&proxy.url(), variables, PROXY);
    }
}

#[test]
fn limits_are_exact_on_one_endpoint_that_answers_crossslot() {
    let cluster = Cluster::of(1, "");
    cluster.nodes[0].tell("ACL SETUSER default -cluster");
    assert_exact(&cluster.nodes[0].url(), "", PROXY);
}

#[test]
fn a_plain_server_is_proven_to_be_one_and_the_flags_override_that() {
    let redis = Redis::start();
    let runs_of_one_call = |variables| {
        let weir = Setup::new(&rules()).redis(&redis.url()).envs(variables).start();
        assert!(weir.passes(&keys("ip", 5).join(" ")));
        (weir.metric("weir_redis_commands_total", &[]), weir.log())
    };
    for (variables, runs, found) in [
        ("", 1.0, "one server"),
        ("WEIR_REDIS_MODE=single", 1.0, "one server"),
        ("WEIR_REDIS_BATCHING=tag", 5.0, "one server"),
        ("WEIR_REDIS_MODE=proxy", 5.0, PROXY),
    ] {
        let (counted, log) = runs_of_one_call(variables);
        assert_eq!(counted, runs, "{variables}");
        assert_has(&log, &[&format!("found={found}")]);
    }
    assert!(redis.ask::<Vec<String>>("KEYS *probe*").is_empty());
    assert_has(&runs_of_one_call("WEIR_REDIS_MODE=cluster").1, &["cluster support disabled"]);
}

#[test]
fn redis_type_single_follows_a_node_that_answers_moved_and_the_flag_does_not() {
    let cluster = Cluster::start();
    let variables = format!("REDIS_TYPE=single REDIS_URL=127.0.0.1:{}", cluster.nodes[0].port);
    let shards = |more| {
        let weir = Setup::new(&rules()).envs(&variables).envs(more).start();
        weir.metrics().matches("weir_breaker_open{").count()
    };
    assert_eq!(["", "WEIR_REDIS_MODE=single"].map(shards), [3, 1]);
}

#[test]
fn what_is_behind_the_address_is_learned_again_after_a_reconnect() {
    let (plain, servers) = (Redis::start(), servers());
    let (sharding, link) = (Sharding::twemproxy(&servers, true), Proxy::to(plain.port));
    let weir = Setup::new(&rules()).redis(&link.url()).args(SILENCE).start();
    assert_has(&weir.log(), &["found=one server"]);
    link.lead_to(sharding.port);
    plain.tell("CLIENT KILL TYPE normal");
    weir.wait_for_log(&format!("found={PROXY}"));
    assert_eq!(keys("ip", 60).iter().filter(|ip| weir.passes(&format!("{ip} user=a"))).count(), 10);

    // So does a proxy look that has ejected its other servers.
    link.cut();
    weir.wait_for_open_breakers(1);
    link.lead_to(plain.port);
    link.heal();
    weir.wait_for_open_breakers(0);
    assert_has(&get(weir.admin, "/api/status").1, &[&format!("\"kind\":\"{PROXY}\"")]);
}

/// A server with neither of the two keys that a replica keeps for itself.
fn spare(servers: &mut [Redis; 3]) -> &mut Redis {
    let holds_neither = |server: &&mut Redis| {
        let has = |pattern| !server.ask::<Vec<String>>(&format!("KEYS {pattern}")).is_empty();
        !has("*:1:mark:*") && !has("*:1:replicas")
    };
    servers.iter_mut().find(holds_neither).unwrap()
}

#[test]
fn a_server_that_hangs_behind_a_proxy_is_like_a_dead_one_if_the_proxy_gives_up_first() {
    let mut servers = servers();
    let proxy = Sharding::twemproxy_with(&servers, "hash_tag: \"{}\"\n  timeout: 1000");
    let weir = Setup::new(&rules()).redis(&proxy.url()).start();
    spare(&mut servers).process.signal(Signal::STOP);
    let call_until = |source| {
        let before = weir.decided_by(source);
        wait_until(&format!("{source} has decided a call"), || {
            weir.passes(&format!("ip={}", fastrand::u64(..))) && weir.decided_by(source) > before
        });
    };
    for source in ["fallback", "redis", "fallback", "redis"] {
        call_until(source);
    }
    assert_has(&get(weir.admin, "/api/status").1, &[r#""failing":true"#, r#""slow":false"#]);
    assert!(!weir.log().contains("Redis failed"), "{}", weir.log());
}

#[test]
fn with_one_server_behind_a_proxy_dead_the_others_stay_exact_and_its_hits_are_kept() {
    let mut servers = servers();
    let proxy = Sharding::twemproxy(&servers, true);
    let weir = Setup::new(&rules()).redis(&proxy.url()).start();
    let doomed = spare(&mut servers);
    doomed.process.kill();
    // The first command may find the proxy's old connection, which leaves its fate unknown.
    wait_until("the proxy has noticed", || {
        weir.passes(&format!("ip={}", fastrand::u64(..)));
        weir.metric("weir_redis_errors_total", &["upstream"]) > 0.0
    });

    let exact = weir.decided_by("redis");
    assert!(keys("user", 40).iter().all(|user| weir.admitted(3, user) == 3));
    assert!(weir.decided_by("redis") > exact + 10.0);
    assert_eq!(weir.metric("weir_breaker_open", &[]), 0.0);
    assert_eq!(weir.log().matches("a server behind the proxy failed").count(), 1);

    doomed.restart("");
    let witness = Setup::new(&rules()).redis(&proxy.url()).start();
    for user in keys("user", 40) {
        wait_until(&format!("{user} has been written back"), || witness.left(&user) == 7);
    }
}

/// Takes the slot of `ip=unserved` from the node, and returns it.
fn stop_serving(weir: &Weir, node: &Redis) -> u16 {
    assert!(weir.passes("ip=unserved"));
    let slot = node.ask(&format!("CLUSTER KEYSLOT {}", node.counters()[0]));
    node.tell(&format!("CLUSTER DELSLOTS {slot}"));
    // The first CLUSTERDOWN costs the connection. Only if that had nothing else out is it an outage.
    assert!(weir.passes("ip=unserved"));
    let exact = weir.decided_by("redis");
    wait_until("there is a new connection", || {
        weir.passes("ip=other") && weir.decided_by("redis") > exact
    });
    slot
}

#[test]
fn clusterdown_for_some_keys_behind_a_proxy_leaves_the_others_exact() {
    let cluster = Cluster::of(1, "");
    let node = &cluster.nodes[0];
    let weir = Setup::new(&rules()).redis(&node.url()).args("--redis-mode proxy").start();
    let slot = stop_serving(&weir, node);

    let (exact, log) = (weir.decided_by("redis"), weir.log());
    assert!((0..20).all(|_| weir.passes("ip=unserved") && weir.passes("ip=served")));
    assert_eq!((weir.decided_by("redis") - exact, weir.log()), (20.0, log));
    node.tell(&format!("CLUSTER ADDSLOTS {slot}"));
    let witness = Setup::new(&rules()).redis(&node.url()).start();
    wait_until("its hits are written back", || witness.left("ip=unserved") == 978);
}

#[test]
fn errors_behind_a_proxy_are_not_taken_for_slowness_and_lead_to_deny_after() {
    for limit in ["unit: year, requests_per_unit: 1000000", "in_flight: 1000000"] {
        let cluster = Cluster::of(1, "");
        let node = &cluster.nodes[0];
        let rules = format!(
            "{{domain: d, descriptors: [{{key: ip, rate_limit: {{{limit}, deny_after: 2s}}}}]}}"
        );
        let weir = Setup::new(&rules).redis(&node.url()).args("--redis-mode proxy").start();
        stop_serving(&weir, node);

        wait_until("the page tells of errors, and the key is denied", || {
            !weir.passes("ip=unserved")
                && get(weir.admin, "/api/status").1.contains(r#""failing":true"#)
        });
        assert!(weir.passes("ip=served"));
        assert!(!weir.log().contains("too slow"), "{}", weir.log());
    }
}

#[test]
fn the_server_that_holds_a_replicas_mark_can_die_behind_a_proxy_like_any_other() {
    let marks = |server: &Redis| server.ask::<Vec<String>>("KEYS *:1:mark:*").len();
    for sharding in [Sharding::twemproxy, Sharding::envoy] {
        let mut servers = Vec::from(servers());
        let proxy = sharding(&servers, true);
        let link = Proxy::to(proxy.port);
        let weir = Setup::new(&rules()).redis(&link.url()).args(SILENCE).start();
        servers.remove(servers.iter().position(|server| marks(server) > 0).unwrap()).process.kill();
        wait_until("the mark has moved", || servers.iter().any(|server| marks(server) > 0));
        assert!(!weir.log().contains("Redis failed"), "{}", weir.log());

        link.cut();
        weir.wait_for_open_breakers(1);
        link.heal();
        weir.wait_for_open_breakers(0);
        assert!(keys("user", 40).iter().all(|user| weir.passes(user)));
        assert!(weir.decided_by("redis") > 0.0 && !weir.log().contains(BLIND_PROXY));
    }
}
