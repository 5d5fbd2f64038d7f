//! Three replicas under steady load, while Redis fails.

use crate::{
    load::{Load, keys},
    overrides::tell,
    prelude::*,
};

const PLENTY: u32 = 1_000_000;
/// For tests in which Redis goes silent: each call that meets the silence waits this long.
const SILENCE: &str = "--store-timeout 2s";

/// A key for each algorithm that answers at once, allowing 100, and `load` with plenty.
fn rules() -> String {
    let limits =
        ALGORITHMS[..5].iter().map(|name| yearly(name, 100, &format!("algorithm: {name}")));
    limits.collect::<String>() + &yearly("load", PLENTY.into(), "")
}

fn each_algorithm(value: &str) -> Vec<String> {
    ALGORITHMS[..5].iter().map(|name| format!("{name}={value}")).collect()
}

fn wait_for_breakers(fleet: &[Weir], open: u8) {
    fleet.iter().for_each(|weir| weir.wait_for_open_breakers(open));
}

/// What Redis holds, as seen by a replica that remembers nothing.
fn witness(url: &str) -> Weir {
    Setup::new(&rules()).redis(url).start()
}

/// The promises for a full outage, which `fail` starts and `recover` ends.
fn through_a_full_outage<R>(
    redis: &mut R,
    url: &str,
    shards: u8,
    fail: fn(&mut R),
    recover: fn(&mut R),
) {
    let fleet = Weir::fleet(|_| Setup::new(&rules()).redis(url).args(SILENCE));
    let load = Load::start(&fleet, &keys("load", 12));
    for (spent, half) in each_algorithm("spent").iter().zip(&each_algorithm("half")) {
        assert_eq!([in_turn(&fleet, 100, spent), in_turn(&fleet, 51, half)], [100, 51]);
    }

    fail(redis);
    wait_for_breakers(&fleet, shards);
    for algorithm in &ALGORITHMS[..5] {
        let admitted = |value, calls| in_turn(&fleet, calls, &format!("{algorithm}={value}"));
        assert_eq!(admitted("spent", 30), 0, "{algorithm}");
        let (fresh, half) = (admitted("fresh", 150), admitted("half", 90));
        assert!(
            (100..=103).contains(&fresh) && (46..=52).contains(&half),
            "{algorithm}: {fresh} and {half}"
        );
        assert_eq!(admitted("some", 30), 30);
    }
    assert!(fleet.iter().all(|weir| get(weir.http, "/healthcheck").0 == 200));

    recover(redis);
    wait_for_breakers(&fleet, 0);
    let witness = witness(url);
    for algorithm in &ALGORITHMS[..5] {
        for (value, left) in [("fresh", 0), ("some", 70)] {
            let key = format!("{algorithm}={value}");
            wait_until(&format!("{key} has been written back"), || witness.left(&key) == left);
        }
    }
    load.round();
    let tallies = load.finish();
    assert!(tallies.iter().all(|tally| tally.admitted == tally.calls));
    // At most once: the usage has not grown since, and the load was not counted twice.
    assert!(each_algorithm("some").iter().all(|key| witness.left(key) == 70));
    assert!(each_algorithm("spent").iter().all(|key| in_turn(&fleet, 6, key) == 0));
    for (key, tally) in keys("load", 12).iter().zip(tallies) {
        assert!(PLENTY - witness.left(key) <= tally.calls + 3, "{key}");
    }
    assert!(each_algorithm("after").iter().all(|key| passed(&at_once(&fleet, 150, key)) == 100));
}

#[test]
fn limits_hold_when_every_redis_is_killed_and_comes_back_empty() {
    let mut cluster = Cluster::start();
    let url = cluster.url();
    let kill =
        |cluster: &mut Cluster| cluster.nodes.iter_mut().for_each(|node| node.process.kill());
    let restart = |cluster: &mut Cluster| {
        cluster.nodes.iter_mut().for_each(|node| node.restart(""));
        cluster.wait_until_whole();
    };
    through_a_full_outage(&mut cluster, &url, 3, kill, restart);
}

#[test]
fn limits_hold_while_redis_is_frozen() {
    let mut redis = Redis::start();
    let url = redis.url();
    through_a_full_outage(&mut redis, &url, 1, |redis| redis.freeze(), |redis| redis.thaw());
}

#[test]
fn a_partitioned_replica_keeps_to_its_share_and_the_others_stay_exact() {
    let redis = Redis::start();
    let proxy = Proxy::to(redis.port);
    let fleet = Weir::fleet(|index| match index {
        0 => Setup::new(&rules()).redis(&proxy.url()).args(SILENCE),
        _ => Setup::new(&rules()).redis(&redis.url()),
    });
    let load = Load::start(&fleet, &keys("load", 4));
    proxy.cut();
    fleet[0].wait_for_open_breakers(1);
    assert_eq!(fleet[0].admitted(50, "gcra=a"), 34);
    assert_eq!(in_turn(&fleet[1..], 120, "gcra=b"), 100);
    proxy.heal();
    wait_until("the share has been written back", || fleet[1].left("gcra=a") == 66);
    load.round();
    assert!(load.finish().iter().all(|tally| tally.admitted == tally.calls));
    assert!(fleet[1..].iter().all(|weir| weir.decided_by("fallback") == 0.0));
}

#[test]
fn with_one_primary_dead_the_other_shards_stay_exact() {
    let mut cluster = Cluster::of(3, "cluster-node-timeout 2000");
    let fleet = Weir::fleet(|_| Setup::new(&rules()).redis(&cluster.url()));
    let (mut on_dead, mut on_live) = (Vec::new(), Vec::new());
    for key in keys("token_bucket", 12) {
        let before = cluster.nodes[0].counters().len();
        assert!(fleet[0].passes(&key));
        (if cluster.nodes[0].counters().len() > before { &mut on_dead } else { &mut on_live })
            .push(key);
    }
    let load = Load::start(&fleet, &keys("load", 12));
    cluster.nodes[0].process.kill();
    wait_for_breakers(&fleet, 1);
    // All through one replica: locally it would admit only a third.
    assert_eq!(fleet[1].admitted(120, &on_dead[0]), 34);
    let (early, late) = on_live.split_at(on_live.len() / 2);
    assert!(early.iter().all(|key| fleet[1].admitted(120, key) == 99));
    wait_until("the Cluster has noticed", || {
        cluster.nodes[1].ask::<String>("CLUSTER NODES").contains("master,fail ")
    });
    assert!(late.iter().all(|key| fleet[1].admitted(120, key) == 99));
    load.round();
    assert_eq!(fleet[1].metric("weir_breaker_open", &[&cluster.nodes[0].port.to_string()]), 1.0);
    assert!(load.finish().iter().all(|tally| tally.admitted == tally.calls));
}

#[test]
fn a_cluster_failover_keeps_the_counts() {
    let mut cluster = Cluster::with_replicas();
    let fleet = Weir::fleet(|_| Setup::new(&rules()).redis(&cluster.url()));
    assert!(keys("gcra", 12).iter().all(|key| fleet[0].passes(request(key).hits(60))));
    let load = Load::start(&fleet, &keys("load", 12));
    cluster.nodes[3].catch_up(&cluster.nodes[0]);
    cluster.nodes[0].process.kill();
    let promoted = cluster.nodes[3].port.to_string();
    wait_until("the replica is used", || {
        fleet.iter().all(|weir| weir.metrics().contains(&format!("{promoted}\"}} 0")))
    });
    wait_for_breakers(&fleet, 0);
    assert!(keys("gcra", 12).iter().all(|key| fleet[1].admitted(45, key) == 40));
    load.round();
    assert!(load.finish().iter().all(|tally| tally.admitted == tally.calls));
    assert!(fleet.iter().all(|weir| weir.decided_by("fallback") > 0.0));
}

/// Every call is counted once, and by Redis, while `change` moves slots.
fn through_a_migration(cluster: &Cluster, change: impl FnOnce(&Load)) {
    let stacked = format!(
        "- {{key: two, defaults: {{unit: year, requests_per_unit: {PLENTY}}}, rate_limits: [{{}}, {{algorithm: sliding_log}}]}}"
    );
    let rules = rules() + &stacked;
    let fleet = Weir::fleet(|_| Setup::new(&rules).redis(&cluster.url()));
    // The last goes to each primary as one run across slots.
    let across = [keys("load=all", 8), keys("two=all", 4)].concat().join(" ");
    let requests = [keys("load", 4), keys("two", 4), vec![across]].concat();
    let load = Load::start(&fleet, &requests);
    load.round();
    change(&load);
    load.round();
    for (key, tally) in requests.iter().zip(load.finish()) {
        let left = fleet[0].ask(request(key).hits(0)).remaining();
        assert!(left.iter().all(|left| PLENTY - left == tally.calls), "{key}: {left:?}");
    }
    assert!(fleet.iter().all(|weir| weir.decided_by("fallback") == 0.0));
}

#[test]
fn a_reshard_loses_no_count_and_doubles_none() {
    let cluster = Cluster::start();
    // The pause lets calls meet each slot half moved, with a descriptor's keys on two nodes.
    let pause = || std::thread::sleep(Duration::from_millis(150));
    through_a_migration(&cluster, |_| {
        assert!(cluster.reshard(0, 1, pause) > 0 && cluster.reshard(1, 2, pause) > 0);
    });
    for error in ["ASK", "MOVED"] {
        assert!(!cluster.nodes[1].info(&format!("errorstat_{error}")).is_empty());
    }
}

#[test]
fn a_primary_that_is_being_added_gets_runs_across_slots_once_it_has_some() {
    let (mut cluster, new) = (Cluster::of(1, ""), Redis::with("cluster-enabled yes"));
    let weir = Setup::new(&rules()).redis(&cluster.nodes[0].url()).start();
    let (old, id) = (&cluster.nodes[0], new.ask::<String>("CLUSTER MYID"));
    new.tell(&format!("CLUSTER MEET 127.0.0.1 {}", old.port));
    wait_until("the nodes have met", || old.ask::<String>("CLUSTER NODES").contains(&id));
    wait_until("the new node is ready", || new.ask::<String>("CLUSTER INFO").contains("state:ok"));
    assert!(weir.passes("load=v"));
    cluster.nodes.push(new);
    cluster.reshard(0, 1, || assert!(weir.passes("load=v")));
    weir.wait_for_log("a Cluster primary with few slots so far");

    let slots: Vec<_> = (0..500).map(|slot| format!("CLUSTER SETSLOT {slot} NODE {id}")).collect();
    for node in cluster.nodes.iter().rev() {
        // A slot that holds one of weir's shared keys stays.
        slots.iter().for_each(|command| _ = node.try_ask::<()>(command));
    }
    wait_until("the new primary has been tried", || {
        weir.ask(&keys(&format!("load={}", fastrand::u64(..)), 50).join(" "));
        weir.log().matches("with one script for all slots").count() == 2
    });
}

#[test]
fn valkeys_atomic_migration_loses_no_count_and_doubles_none() {
    let cluster = Cluster::of_valkey();
    through_a_migration(&cluster, |load| {
        for (from, to, slots) in [(0, 1, "0 5000"), (2, 0, "11000 16383"), (1, 2, "0 5000")] {
            let (from, to) = (&cluster.nodes[from], &cluster.nodes[to]);
            // A slow snapshot, so that many calls are charged while it is taken.
            from.tell("CONFIG SET rdb-key-save-delay 50000");
            let (id, before) = (to.ask::<String>("CLUSTER MYID"), to.counters().len());
            from.tell(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE {slots} NODE {id}"));
            wait_until("the slots have moved", || {
                let jobs = format!("{:?}", from.ask::<redis::Value>("CLUSTER GETSLOTMIGRATIONS"));
                jobs.matches("success").count() == jobs.matches("operation").count()
            });
            assert!(to.counters().len() > before);
            load.round();
        }
    });
}

#[test]
fn a_slot_that_is_held_in_migration_keeps_to_the_bound_of_an_outage() {
    let cluster = Cluster::start();
    let rules = "- {key: k, defaults: {unit: year, requests_per_unit: 10}, rate_limits: [{}, {algorithm: gcra}]}";
    let fleet = Weir::fleet(|_| {
        Setup::new(rules).env("WEIR_REDIS", cluster.url()).args("--store-timeout 1s")
    });
    assert!(fleet[0].passes("k=v"));
    let from = cluster.nodes.iter().position(|node| !node.counters().is_empty()).unwrap();
    let mut admitted = Vec::new();
    // After the first of its two keys has moved, and after the second.
    cluster.reshard(from, (from + 1) % 3, || {
        admitted.push(passed(&at_once(&fleet, if admitted.is_empty() { 30 } else { 0 }, "k=v")));
    });
    assert!((9..=12).contains(&admitted[0]), "{admitted:?}");
    let witness = Setup::new(rules).redis(&cluster.url()).start();
    wait_until("the hits are written back", || witness.left("k=v") == 0);
}

#[test]
fn the_first_call_after_a_freeze_follows_the_callers_deadline_and_is_charged_once() {
    let redis = Redis::start();
    let weir = Setup::new(&rules()).redis(&redis.url()).args("--store-timeout 10m").start();
    assert!(weir.passes("gcra=v"));
    redis.freeze();
    // Over HTTP nothing enforces the deadline, so a slow machine cannot fail the call.
    let body = r#"{"domain":"d","descriptors":[{"entries":[{"key":"gcra","value":"v"}]}]}"#;
    assert_eq!(
        send(HTTP.post(url(weir.http, "/json")).header("grpc-timeout", "200m").body(body)).0,
        200
    );
    assert_eq!(weir.decided_by("fallback"), 1.0);
    redis.thaw();
    assert_eq!([weir.left("gcra=v"), witness(&redis.url()).left("gcra=v")], [98, 98]);
}

#[test]
fn each_limit_chooses_what_an_outage_means() {
    let rules = yearly("local", 6, "")
        + &yearly("allow", 1, "on_store_failure: allow")
        + &yearly("deny", 6, "on_store_failure: deny")
        + &yearly("later", 1, "on_store_failure: allow, deny_after: 3s");
    let mut redis = Redis::start();
    let weir = Setup::new(&rules).redis(&redis.url()).args("--replicas 2").start();
    redis.process.kill();
    weir.wait_for_open_breakers(1);
    assert_eq!(
        ["later=v", "local=v", "allow=v", "deny=v"].map(|key| weir.admitted(5, key)),
        [5, 3, 5, 0]
    );
    wait_until("the outage is too long", || !weir.passes("later=v"));
    let is_shown_denied = |key| tell(&weir, &format!("usage d {key}")).ok().contains("are denied");
    assert_eq!(
        ["later=v", "local=v", "allow=v", "deny=v"].map(is_shown_denied),
        [true, false, false, true]
    );
    redis.restart("");
    weir.wait_for_open_breakers(0);
    assert_eq!([weir.admitted(9, "deny=v"), weir.admitted(3, "later=w")], [6, 1]);
}

#[test]
fn what_is_written_back_is_what_redis_would_have_counted() {
    let rules = yearly("allow", 10, "algorithm: token_bucket, on_store_failure: allow")
        + &yearly("k", 100, "");
    let redis = Redis::start();
    let weir = Setup::new(&rules).redis(&redis.url()).start();
    assert!(weir.passes(request("k=v").hits(10)));
    redis.tell("CONFIG SET maxmemory 1");
    // Allowed hits run up no debt, and a refund does not cancel hits that come after it.
    assert_eq!(weir.admitted(50, "allow=v"), 50);
    assert!(weir.passes(request("k=v").refund(1000)) && weir.passes(request("k=v").hits(60)));
    redis.tell("CONFIG SET maxmemory 0");
    let witness = Setup::new(&rules).redis(&redis.url()).start();
    wait_until("both are written back", || {
        [witness.left("k=v"), witness.left(request("allow=v").limited_to(100, 6))] == [40, 90]
    });
}

#[test]
fn a_key_that_one_replica_saw_spent_is_spent_when_redis_returns_empty() {
    let mut redis = Redis::start();
    let fleet = Weir::fleet(|_| Setup::new(&rules()).redis(&redis.url()));
    let all: Vec<String> = (0..6).flat_map(|value| each_algorithm(&value.to_string())).collect();
    for (key, weir) in all.iter().zip(fleet.iter().cycle()) {
        assert!(weir.passes(request(key).hits(100)));
    }
    redis.process.kill();
    wait_for_breakers(&fleet, 1);
    assert!(all.iter().all(|key| in_turn(&fleet, 3, key) == 2));
    redis.restart("");
    let witness = witness(&redis.url());
    for key in &all {
        wait_until(&format!("{key} is spent"), || witness.left(key) == 0);
    }
}

#[test]
fn a_key_that_redis_lost_between_two_calls_is_restored_by_the_second() {
    for snapshot in [false, true] {
        let mut redis = Redis::start();
        let weir = witness(&redis.url());
        let spend =
            |hits| each_algorithm("v").iter().all(|key| weir.passes(request(key).hits(hits)));
        assert!(spend(10));
        if snapshot {
            redis.tell("SAVE");
        }
        // Once the mark has moved on, the next call comes after Redis has confirmed that.
        let mark =
            || redis.ask::<u64>(&format!("GET {}", redis.ask::<Vec<String>>("KEYS *mark*")[0]));
        let saved = mark();
        wait_until("the mark has moved on", || mark() > saved);
        assert!(spend(50));
        redis.restart("");
        weir.wait_for_log("Redis has lost data");
        weir.wait_for_open_breakers(0);
        assert!(each_algorithm("v").iter().all(|key| weir.admitted(50, key) == 40));
    }
}

#[test]
fn a_new_connection_to_a_redis_that_lost_nothing_undoes_no_refund() {
    let redis = Redis::start();
    let setup = || Setup::new(&rules()).redis(&redis.url()).args("--log-level debug");
    let [spends, refunds] = [(); 2].map(|()| setup().start());
    assert!(
        spends.passes(request("gcra=v").hits(90)) && refunds.passes(request("gcra=v").refund(50))
    );
    redis.tell("CLIENT KILL TYPE normal");
    spends.wait_for_log("dialling again");
    assert_eq!(spends.ask("gcra=v").remaining(), [59]);
}

#[test]
fn no_replica_undoes_a_reset_with_what_it_owes_from_before() {
    let rules = yearly("k", 10, "");
    let redis = Redis::start();
    let proxy = Proxy::to(redis.port);
    let setup = |url: &str| Setup::new(&rules).redis(url).envs("WEIR_ADMIN_TOKEN=t");
    let [resets, remembers] = [(); 2].map(|()| setup(&redis.url()).start());
    let cut_off = setup(&proxy.url()).args(SILENCE).start();
    proxy.cut();
    cut_off.wait_for_open_breakers(1);
    assert!(cut_off.passes("k=v") && cut_off.admitted(2, "k=other") == 2);
    assert_eq!(remembers.admitted(50, "k=v"), 10);
    assert!(remembers.decided_by("remembered") > 0.0);
    weir(&format!("reset --token t --addr 127.0.0.1:{} d k=v", resets.admin)).ok();

    proxy.heal();
    cut_off.wait_for_open_breakers(0);
    // A replica hands Redis all that it owes before it exits.
    for mut weir in [remembers, cut_off] {
        weir.process.signal(Signal::INT);
        wait_until("weir exits", || weir.process.exited().is_some());
    }
    assert_eq!([resets.left("k=v"), resets.left("k=other")], [10, 8]);
    assert!(redis.ask::<i64>(&format!("TTL {}", redis.ask::<Vec<String>>("KEYS *:reset")[0])) > 0);
}

#[test]
fn a_call_too_large_for_a_share_is_told_to_wait() {
    let rules = domain(&(yearly("k", 100, "algorithm: token_bucket") + &yearly("fixed", 100, "")))
        + "response: {headers: x-ratelimit, body: json}";
    let absent = format!("redis://127.0.0.1:{}", free_port());
    let weir = Setup::new(&rules).redis(&absent).args("--replicas 3").start();
    let [fits, too_large] = [40, 101].map(|hits| weir.ask(request("k=v").hits(hits)));
    assert_eq!((fits.passed(), fits.header("Retry-After")), (false, Some("1")));
    assert_has(&String::from_utf8_lossy(&fits.raw_body), &["Try again later"]);
    assert_eq!((too_large.passed(), too_large.header("Retry-After")), (false, None));
    assert_eq!(weir.ask(request("fixed=v").hits(40)).header("Retry-After"), Some("1"));
}

#[test]
fn a_replica_that_stops_without_redis_says_what_it_still_owed() {
    let absent = format!("redis://127.0.0.1:{}", free_port());
    let weir = Setup::new(&rules()).redis(&absent).start();
    assert!(weir.passes(&keys("gcra", 7).join(" ")));
    assert_eq!(weir.metric("weir_unsettled_keys", &[]), 7.0);
    weir.process.signal(Signal::INT);
    weir.wait_for_log("has not been told of keys=7");
}
