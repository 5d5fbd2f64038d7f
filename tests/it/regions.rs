//! One limit across regions.

use serde_json::Value;

use crate::{
    certs::Certs,
    overrides::{managed, tell},
    prelude::*,
    support::{
        regions::{Regions, wait_for_split},
        sharding::Sharding,
    },
};

const ALGORITHMS: [&str; 4] = ["fixed_window", "sliding_window", "sliding_log", "token_bucket"];

fn global(key: &str, hits: u64, more: &str) -> String {
    yearly(key, hits, &format!("scope: global, charge: admitted, {more}"))
}

#[track_caller]
fn wait_until_all_have(replicas: &[Weir], descriptor: &str, left: u32) {
    for (index, weir) in replicas.iter().enumerate() {
        wait_until(&format!("{descriptor} has {left} left on {index}"), || {
            weir.left(descriptor) == left
        });
    }
}

/// The hits in use by `weir usage`, which goes by the whole limit even in a split.
fn used(weir: &Weir, key: &str, value: &str) -> u64 {
    let body = format!(
        r#"{{"domain":"d","descriptors":[{{"entries":[{{"key":"{key}","value":"{value}"}}]}}]}}"#
    );
    let usage: Value = serde_json::from_str(&post(weir.admin, "/api/usage", &body).1).unwrap();
    usage["descriptors"][0]["limits"][0]["used"].as_u64().unwrap()
}

#[test]
fn three_regions_keep_one_limit_through_a_partition_and_back() {
    let regions = Regions::with_a_cluster();
    let rules = ALGORITHMS.map(|name| global(name, 40, &format!("algorithm: {name}"))).concat()
        + &global("banning", 1, "ban: {after: 1, for: 1h}")
        + &yearly("regional", 5, "");
    let start = |region| regions.join(region, managed(&rules)).start();
    let mut weirs = [0, 1, 2].map(start);
    wait_for_split(&weirs, false);
    assert_eq!(weirs.each_ref().map(|weir| weir.admitted(8, "regional=a")), [5; 3]);

    // The keys lie in lanes on every primary.
    let keys = ALGORITHMS.map(|name| [0, 1, 2].map(|value| format!("{name}={value}")));
    for (index, key) in keys.as_flattened().iter().enumerate() {
        assert!(weirs[index % 3].passes(request(key).hits(10)));
    }
    keys.as_flattened().iter().for_each(|key| wait_until_all_have(&weirs, key, 30));
    assert!(regions.redis[0].iter().all(|node| !node.counters().is_empty()));
    assert!(weirs[1].passes(request("fixed_window=all").hits(40)));
    wait_until_all_have(&weirs, "fixed_window=all", 0);

    regions.cut_off(0, true);
    wait_for_split(&weirs, true);
    for [key, ..] in &keys {
        // The metric tells of the first lane to split, which need not be this key's.
        wait_until_all_have(&weirs[..2], key, 10);
        assert_eq!([0, 1].map(|region| weirs[region].admitted(12, key)), [10, 10], "{key}");
    }
    assert_eq!(used(&weirs[0], "fixed_window", "0"), 20);
    weirs[1].wait_for("weir_peer_in_reach", &["ap"], 0.0);
    assert!(weirs[1].metric("weir_peer_lag_seconds", &["ap"]) >= 2.0);
    assert_eq!(weirs[1].metric("weir_peer_in_reach", &["us"]), 1.0);
    weirs[1].wait_for_log("trouble with a peer; admitting this region's share");
    assert_eq!(weirs[1].metric("weir_redis_errors_total", &[]), 0.0);

    assert_eq!(weirs[1].admitted(2, "banning=a"), 1);
    weirs[2].wait_for("weir_bans", &[], 1.0);
    tell(&weirs[0], "reset d banning=a").ok();

    // What the others have yet to hear of outlives the replica that admitted it.
    weirs[0].process.kill();
    weirs[0] = start(0);
    regions.cut_off(0, false);
    wait_for_split(&weirs, false);
    keys.iter().for_each(|[key, ..]| wait_until_all_have(&weirs, key, 10));
    wait_until_all_have(&weirs, "banning=a", 1);
    weirs[1].wait_for_log("a peer is well again");
    assert_eq!(weirs[2].admitted(12, &keys[0][0]), 10);
    assert_eq!(weirs.each_ref().map(|weir| weir.decided_by("fallback")), [0.0; 3]);
}

/// Two regions that are next to each other.
fn pair(urls: [&str; 2], setup: impl Fn(usize) -> Setup) -> [Weir; 2] {
    let names = ["eu", "us"];
    let flags =
        |own: usize| format!("--region {} --peer {}={}", names[own], names[1 - own], urls[1 - own]);
    let weirs = [0, 1].map(|own| setup(own).redis(urls[own]).args(&flags(own)).start());
    wait_for_split(&weirs, false);
    weirs
}

#[test]
fn resets_bans_and_overrides_of_a_global_limit_reach_every_region_and_others_do_not() {
    let (redis, servers) = (Redis::start(), [(); 2].map(|()| Redis::start()));
    let proxy = Sharding::twemproxy(&servers, false);
    let rules =
        global("k", 3, "") + &global("b", 1, "ban: {after: 2, for: 1h}") + &yearly("r", 3, "");
    let weirs = pair([&redis.url(), &proxy.url()], |_| managed(&rules));

    assert_eq!(weirs[0].admitted(4, "k=a"), 3);
    wait_until_all_have(&weirs, "k=a", 0);
    tell(&weirs[1], "reset d k=a").ok();
    wait_until_all_have(&weirs, "k=a", 3);

    tell(&weirs[0], "override set --limit 9 d r=a").ok();
    tell(&weirs[0], "override set --limit 9 d k=a").ok();
    wait_until_all_have(&weirs, "k=a", 9);
    assert_eq!(weirs.each_ref().map(|weir| weir.left("r=a")), [9, 3]);
    tell(&weirs[1], "override remove d k=a").ok();
    wait_until_all_have(&weirs, "k=a", 3);

    assert_eq!(weirs[0].admitted(3, "b=a"), 1);
    weirs[1].wait_for("weir_bans", &[], 1.0);
    tell(&weirs[1], "reset d b=a").ok();
    weirs[0].wait_for("weir_bans", &[], 0.0);
    wait_until_all_have(&weirs, "b=a", 1);
}

#[test]
fn leases_reservations_and_pools_count_everywhere_and_lines_are_dropped_when_they_lapse() {
    let redis = [(); 2].map(|()| Redis::start());
    let limit = |hits| format!("{{unit: year, requests_per_unit: {hits}, scope: global}}");
    let rules = global("lease", 10_000, "consistency: leased")
        + &global("budget", 1000, "reserve: true")
        + &format!(
            "- {{key: pool, combine: additive, rate_limits: [{}, {}]}}\n",
            limit(5),
            limit(7)
        )
        + "- {key: brief, rate_limit: {unit: second, requests_per_unit: 9, scope: global}}";
    let weirs = pair([&redis[0].url(), &redis[1].url()], |_| managed(&rules));
    let lines = || redis[0].ask::<Vec<String>>("KEYS *:lines").len();

    (0..300).for_each(|value| assert!(weirs[0].passes(&format!("brief={value}"))));
    assert!(lines() > 0);
    wait_until("the lines are gone", || lines() == 0);

    assert_eq!(weirs[0].admitted(300, "lease=a"), 300);
    let answer = weirs[0].ask(request("budget=a").hits(400));
    assert!(weirs[0].passes(request("pool=a").hits(8)));
    wait_until_all_have(&weirs, "budget=a", 600);
    weirs[0].ask(request(&format!("weir_settle={}", answer.ticket().unwrap())).hits(100));
    wait_until_all_have(&weirs, "budget=a", 900);
    wait_until_all_have(&weirs, "pool=a", 4);
    assert!(weirs[0].decided_by("lease") > 0.0);
    wait_until("unspent tokens are given back everywhere", || used(&weirs[1], "lease", "a") == 300);
}

#[test]
fn a_peer_has_tls_and_a_login_of_its_own_and_its_password_is_never_shown() {
    let (certs, tls_port) = (Certs::new(), free_port());
    let tls = "tls-cert-file @server.crt\ntls-key-file @server.key\ntls-auth-clients no";
    let far = Redis::with(&format!(
        "tls-port {tls_port}\n{}\nuser far on >swordfish ~weir:* +@all",
        certs.fill(tls)
    ));
    let (near, rules, file) = (Redis::start(), global("k", 5, ""), certs.path("the password"));
    fs::write(&file, "sunfish").unwrap();
    let eu = Setup::new(&rules)
        .redis(&near.url())
        .envs(&certs.fill("WEIR_REGION=eu REDIS_TLS_CACERT=@ca.crt"))
        .env("WEIR_PEER", format!("us=rediss://far@localhost:{tls_port}"))
        .env("WEIR_PEER_PASSWORD_FILE", format!("us={}", file.display()));
    let us =
        Setup::new(&rules).redis(&far.url()).args(&format!("--region us --peer eu={}", near.url()));
    let weirs = [eu.start(), us.start()];
    weirs[0].wait_for_log("WRONGPASS");
    fs::write(&file, "swordfish").unwrap();
    wait_for_split(&weirs, false);
    assert_eq!(weirs[1].admitted(4, "k=a"), 4);
    wait_until_all_have(&weirs, "k=a", 1);
    assert!(!(weirs[0].log() + &get(weirs[0].admin, "/api/status").1).contains("fish"));
}

#[test]
fn a_wrong_set_up_is_named_in_the_log_and_on_the_status_page() {
    let redis = [(); 7].map(|()| Redis::start());
    let start = |own: usize, region: &str, peers: &[(&str, usize)]| {
        let peer = |&(name, at): &(&str, usize)| {
            format!(" --peer {name}=redis://localhost:{}", redis[at].port)
        };
        let flags = format!("--region {region}{}", peers.iter().map(peer).collect::<String>());
        Setup::new(&global("k", 6, "")).redis(&redis[own].url()).args(&flags).start()
    };
    let eu = start(0, "eu", &[("self", 0), ("twin", 1), ("deaf", 2), ("wrong", 6), ("empty", 3)]);
    let (twin, deaf) = (start(1, "eu", &[]), start(2, "deaf", &[]));
    let [first, second] = [4, 5].map(|own| start(own, "ap", &[("us", 6)]));
    let us = start(6, "us", &[("ap", 4)]);
    for cause in [
        "its URL leads to this region's own Redis",
        "its Redis serves another region that is also called eu",
        "it does not list this region; give it --peer eu=URL",
        "its Redis serves the region us",
        "no weir with --region empty has used its Redis",
    ] {
        eu.wait_for_log(cause);
        assert_has(&get(eu.admin, "/api/status").1, &[cause]);
    }
    second.wait_for_log("its --peer ap leads to another Redis; are two regions called ap?");
    let _lodger = start(1, "lodger", &[]);
    twin.wait_for_log("the region lodger uses this Redis too");
    deaf.wait_for_log("there is no --peer, so limits with `scope: global` count this region alone");
    assert_eq!([&eu, &second, &deaf].map(|weir| weir.admitted(7, "k=a")), [1, 3, 6]);
    wait_for_split(&[first, us], false);
}
