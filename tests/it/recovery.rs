//! weir finds its way back to Redis without a restart.

use crate::{
    load::{Load, keys},
    prelude::*,
};

fn start(url: &str) -> Weir {
    Setup::new(&yearly("k", 10, "algorithm: token_bucket")).redis(url).start()
}

/// Waits until `redis` counts new keys.
#[track_caller]
fn wait_until_used(weir: &Weir, redis: &Redis) {
    let before = redis.counters().len();
    wait_until("Redis is used", || {
        let (decided, key) = (weir.decided_by("redis"), format!("k={}", fastrand::u64(..)));
        weir.passes(&key) && weir.decided_by("redis") > decided && redis.counters().len() > before
    });
}

#[test]
fn weir_starts_without_redis_and_joins_it_when_it_appears() {
    let port = free_port();
    let weir = start(&format!("redis://127.0.0.1:{port}"));
    assert_eq!((get(weir.http, "/healthcheck").0, weir.admitted(12, "k=v")), (200, 10));
    assert_eq!(weir.metric("weir_breaker_open", &[]), 1.0);
    let redis = Redis::on(port, "");
    wait_until_used(&weir, &redis);
    let other = start(&redis.url());
    wait_until("the usage has been written back", || other.left("k=v") == 0);
    assert_eq!(weir.log().matches("limiting locally").count(), 1);
}

#[test]
fn lost_scripts_are_sent_again_and_charge_once() {
    let cluster = Cluster::start();
    let weir = start(&cluster.url());
    let request = keys("k", 12).join(" ");
    for left in [9, 8, 7] {
        assert_eq!(weir.ask(&request).remaining(), [left; 12]);
        cluster.nodes.iter().for_each(|node| node.tell("SCRIPT FLUSH"));
    }
    assert_eq!(weir.decided_by("fallback"), 0.0);
}

#[test]
fn a_claim_whose_reply_is_lost_with_its_connection_is_not_sent_again() {
    let redis = Redis::start();
    let link = Proxy::to(redis.port);
    let weir = start(&link.url());
    link.delay(2000);
    std::thread::scope(|threads| {
        threads.spawn(|| assert!(weir.passes("k=v")));
        wait_until("the claim has run", || !redis.counters().is_empty());
        link.delay(0);
        link.snap();
    });
    wait_until_used(&weir, &redis);
    assert_eq!(weir.left("k=v"), 9);
}

#[test]
fn clusterdown_for_one_claim_says_nothing_of_those_behind_it() {
    let cluster = Cluster::of(1, "");
    let (node, link) = (&cluster.nodes[0], Proxy::to(cluster.nodes[0].port));
    let setup = Setup::new(&yearly("k", 10, "")).redis(&link.url());
    let weir = setup.args("--redis-mode proxy").start();
    assert!(weir.passes("k=unserved"));
    let slot: u16 = node.ask(&format!("CLUSTER KEYSLOT {}", node.counters()[0]));
    node.tell(&format!("CLUSTER DELSLOTS {slot}"));
    // Both are out before the first is answered.
    link.delay(200);
    assert!(weir.passes("k=unserved k=served"));
    link.delay(0);
    node.tell(&format!("CLUSTER ADDSLOTS {slot}"));
    let witness = Setup::new(&yearly("k", 10, "")).redis(&node.url()).start();
    wait_until("the hit that did not run is written back", || witness.left("k=unserved") == 8);
    weir.wait_for("weir_unsettled_keys", &[], 0.0);
    assert_eq!(witness.left("k=served"), 9);
}

#[test]
fn an_error_reply_is_an_outage_and_is_logged_once() {
    let nowhere = format!("REPLICAOF 127.0.0.1 {}", free_port());
    for (cause, spoil, mend) in [
        ("OOM", "CONFIG SET maxmemory 1", "CONFIG SET maxmemory 0"),
        ("READONLY", &nowhere, "REPLICAOF NO ONE"),
        ("NOREPLICAS", "CONFIG SET min-replicas-to-write 1", "CONFIG SET min-replicas-to-write 0"),
        ("NOPERM", "ACL SETUSER default -evalsha -eval", "ACL SETUSER default +@all"),
    ] {
        let redis = Redis::start();
        let weir = start(&redis.url());
        assert_eq!(weir.admitted(4, "k=v"), 4);
        redis.tell(spoil);
        assert_eq!(weir.admitted(3, "k=v"), 3, "{cause}");
        wait_until("it has tried again", || {
            weir.metric("weir_redis_errors_total", &[cause]) >= 3.0
        });
        // An ACL's denial is followed by the list of what it lacks.
        let lines = if cause == "NOPERM" { 2 } else { 1 };
        assert_eq!(weir.log().matches(cause).count(), lines, "{}", weir.log());
        redis.tell(mend);
        wait_until_used(&weir, &redis);
        assert_eq!(weir.admitted(9, "k=v"), 3, "{cause}");
    }
}

#[test]
fn a_redis_that_is_loading_is_waited_for() {
    let mut redis = Redis::with("rdbcompression no");
    let weir = start(&redis.url());
    (0..400).for_each(|key| redis.tell(&format!("SET {key} {}", "x".repeat(2000))));
    redis.tell("SAVE");
    redis.restart("key-load-delay 5000\nloading-process-events-interval-bytes 1024");
    weir.wait_for_log("LOADING");
    assert_eq!(weir.admitted(12, "k=v"), 10);
    weir.wait_for_open_breakers(0);
    wait_until_used(&weir, &redis);
}

#[test]
fn a_corrupt_value_starts_its_own_key_again_and_no_other() {
    let redis = Redis::start();
    let weir = start(&redis.url());
    assert!(weir.passes("k=spoiled"));
    let key = &redis.counters()[0];
    assert_eq!(weir.admitted(4, "k=sound"), 4);
    for spoil in [
        format!("SET {key} junk"),
        // At the start of a list, fred would take this for a notification.
        format!("SET {key} subscribe"),
        format!("SET {key} {}", "z".repeat(24)),
        format!("LPUSH {key} x"),
    ] {
        redis.tell(&format!("DEL {key}"));
        redis.tell(&spoil);
        assert_eq!([(); 2].map(|()| weir.ask("k=spoiled").remaining()[0]), [9, 8], "{spoil}");
    }
    assert_eq!((weir.left("k=sound"), weir.decided_by("fallback")), (6, 0.0));
    assert_eq!(
        (
            weir.metric("weir_redis_errors_total", &["corrupt"]),
            weir.log().matches("corrupt").count()
        ),
        (4.0, 1)
    );
}

#[test]
fn a_sentinel_failover_is_followed_under_load() {
    let mut group = Sentinel::start("");
    let fleet = Weir::fleet(|_| Setup::new(&yearly("k", 10, "")).redis(&group.url()));
    let load = Load::start(&fleet, &keys("k", 3));
    // The load's keys are spent before the failure, so not one more call may pass.
    (0..2).for_each(|_| load.round());
    assert_eq!(fleet[0].admitted(4, "k=v"), 4);
    group.replica.catch_up(&group.primary);
    group.primary.process.kill();
    fleet.iter().for_each(|weir| wait_until_used(weir, &group.replica));
    assert_eq!(fleet[1].admitted(9, "k=v"), 6);
    load.round();
    assert!(load.finish().iter().all(|tally| tally.admitted == 10));
}

#[test]
fn a_demoted_primary_leads_to_its_successor() {
    let (old, new) = (Redis::start(), Redis::start());
    let weir = start(&old.url());
    new.tell(&format!("REPLICAOF 127.0.0.1 {}", old.port));
    assert_eq!(weir.admitted(4, "k=v"), 4);
    new.catch_up(&old);
    new.tell("REPLICAOF NO ONE");
    old.tell(&format!("REPLICAOF 127.0.0.1 {}", new.port));
    wait_until_used(&weir, &new);
    assert_eq!(weir.admitted(9, "k=v"), 6);
}

#[test]
fn a_cluster_is_found_at_new_addresses_under_its_old_name() {
    let mut cluster = Cluster::start();
    let setup = Setup::new(&yearly("k", 10, ""))
        .redis(&format!("redis://redis.test:{}", cluster.nodes[0].port));
    let hosts = setup.folder.path().join("hosts");
    fs::write(&hosts, "127.0.0.1 redis.test\n").unwrap();
    let weir =
        setup.env("LD_PRELOAD", "libnss_wrapper.so").env("NSS_WRAPPER_HOSTS", &hosts).start();
    wait_until_used(&weir, &cluster.nodes[1]);
    assert!(keys("k", 12).iter().all(|key| weir.passes(request(key).hits(10))));
    // These keys are spent, and are called without a pause while every address changes.
    let load = Load::start(&[&weir], &keys("k", 12));

    for node in &mut cluster.nodes {
        node.process.kill();
    }
    weir.wait_for_open_breakers(3);
    for node in &mut cluster.nodes {
        node.forget_cluster();
        node.restart("bind 127.0.0.2\ncluster-announce-ip 127.0.0.2");
    }
    cluster.form("127.0.0.2");
    let draft = hosts.with_extension("new");
    fs::write(&draft, "127.0.0.2 redis.test\n").unwrap();
    fs::rename(draft, &hosts).unwrap();
    cluster.nodes.iter().for_each(|node| wait_until_used(&weir, node));
    assert_eq!(weir.metrics().matches("weir_breaker_open{shard=\"127.0.0.2:").count(), 3);
    load.round();
    assert!(load.finish().iter().all(|tally| tally.admitted == 0));
}

#[test]
fn a_rotated_password_file_is_read_again() {
    let redis = Redis::start();
    let mut admin = redis.connect();
    let mut rotate = |password| {
        redis::cmd("CONFIG").arg(&["SET", "requirepass", password]).exec(&mut admin).unwrap();
        redis::cmd("CLIENT").arg(&["KILL", "TYPE", "normal"]).exec(&mut admin).unwrap();
    };
    rotate("first-secret");
    let setup = Setup::new(&yearly("k", 10, "")).redis(&redis.url());
    let file = setup.folder.path().join("password");
    fs::write(&file, "first-secret\n").unwrap();
    let weir = setup.env("WEIR_REDIS_PASSWORD_FILE", &file).args("--log-level debug").start();
    assert_eq!((weir.admitted(4, "k=v"), weir.decided_by("redis")), (4, 4.0));

    rotate("second-secret");
    weir.wait_for_log("WRONGPASS");
    fs::write(&file, "second-secret\n").unwrap();
    weir.wait_for_open_breakers(0);
    assert_eq!((weir.left("k=v"), weir.decided_by("redis")), (6, 5.0));
    assert!(!weir.log().contains("-secret"));
}

#[test]
fn the_count_of_replicas_follows_those_that_leave_or_die() {
    let redis = Redis::start();
    let [stays, leaves, mut dies] = Weir::fleet(|_| Setup::new("- key: k").redis(&redis.url()));
    leaves.process.signal(Signal::INT);
    stays.wait_for("weir_replicas", &[], 2.0);
    dies.process.kill();
    stays.wait_for("weir_replicas", &[], 1.0);
}

#[test]
fn a_bad_number_deep_in_a_value_starts_its_key_again() {
    let redis = Redis::start();
    let weir = Setup::new(&yearly("k", 10, "algorithm: sliding_window, sub_windows: 3"))
        .redis(&redis.url())
        .start();
    assert!(weir.passes("k=v"));
    for number in [f64::NAN, -5.0, 0.5, f64::INFINITY] {
        redis::cmd("SETRANGE")
            .arg(&redis.counters()[0])
            .arg(32)
            .arg(&number.to_le_bytes())
            .exec(&mut redis.connect())
            .unwrap();
        assert_eq!([(); 2].map(|()| weir.ask("k=v").remaining()[0]), [9, 8], "{number}");
    }
}
