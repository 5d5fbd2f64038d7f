//! What hosted and locked-down servers do: ACLs, eviction, and closing connections.

use crate::{certs::Certs, load::keys, prelude::*};

fn start(url: &str) -> Weir {
    Setup::new(&yearly("k", 10, "algorithm: gcra")).redis(url).start()
}

#[test]
fn an_acl_made_for_the_reference_gets_an_error_that_names_what_it_lacks() {
    let redis = Redis::with("user app on >secret ~* +@read +@write +@connection");
    let weir = start(&format!("redis://app:secret@127.0.0.1:{}", redis.port));
    let lacks = "the Redis user needs +eval +evalsha +time";
    weir.wait_for_log(&format!("{lacks}\n"));
    assert_has(&get(weir.admin, "/api/status").1, &[lacks]);
    assert!(weir.metric("weir_redis_errors_total", &["NOPERM"]) > 0.0);

    redis.tell("ACL SETUSER app +eval +evalsha +time resetkeys ~other:*");
    let other = start(&format!("redis://app:secret@127.0.0.1:{}", redis.port));
    other.wait_for_log("the Redis user needs ~weir:*\n");
    redis.tell("ACL SETUSER app ~weir:*");
    weir.wait_for_open_breakers(0);
}

#[test]
fn an_acl_that_hides_the_slots_of_a_cluster_is_named() {
    let cluster = Cluster::start();
    cluster.nodes[0].tell("ACL SETUSER default -cluster");
    let weir = start(&cluster.nodes[0].url());
    weir.wait_for_log("the Redis user needs +cluster|slots +asking");
    assert!(weir.metric("weir_redis_errors_total", &["NOPERM"]) > 0.0);
    cluster.nodes[0].tell("ACL SETUSER default +cluster");
    wait_until("Redis decides", || {
        weir.ask("k=v");
        weir.decided_by("redis") > 0.0
    });
}

#[test]
fn an_acl_that_denies_asking_is_named_when_a_slot_moves() {
    let cluster = Cluster::of(3, "user default on nopass ~* &* +@all -asking");
    let weir = start(&cluster.url());
    assert!(weir.passes("k=v"));
    let from = cluster.nodes.iter().position(|node| !node.counters().is_empty()).unwrap();
    cluster.reshard(from, (from + 1) % 3, || assert!(weir.passes("k=v")));
    weir.wait_for_log("the Redis user needs +asking");
    let witness = start(&cluster.url());
    wait_until("both hits are counted", || witness.left("k=v") == 8);
}

#[test]
fn an_acl_that_denies_only_the_heartbeat_is_named_and_stops_no_counting() {
    let redis = Redis::with("user default on nopass ~* +@all -zadd");
    let weir = start(&redis.url());
    weir.wait_for_log("needs +zadd");
    assert!(weir.passes("k=v") && weir.decided_by("redis") == 1.0);
}

#[test]
fn a_denial_inside_the_script_or_a_replica_without_its_primary_loses_no_hit() {
    let nowhere = format!("REPLICAOF 127.0.0.1 {}", free_port());
    for (cause, spoil, mend) in [
        ("NOPERM", "ACL SETUSER default -set", "ACL SETUSER default +set"),
        ("MASTERDOWN", &nowhere, "REPLICAOF NO ONE"),
    ] {
        let redis = Redis::with("replica-serve-stale-data no");
        let weir = start(&redis.url());
        assert_eq!(weir.admitted(2, "k=v"), 2);
        redis.tell(spoil);
        assert_eq!(weir.admitted(3, "k=v"), 3);
        assert!(weir.metric("weir_redis_errors_total", &[cause]) > 0.0, "{}", weir.log());
        redis.tell(mend);
        let witness = start(&redis.url());
        wait_until("all five are counted", || witness.left("k=v") == 5);
    }
}

#[test]
fn a_certificate_of_version_1_is_named_as_the_cause() {
    let (certs, port) = (Certs::new(), free_port());
    certs.make_version_1("server.crt");
    let _redis = Redis::with(&certs.fill(&format!(
        "tls-port {port}\ntls-cert-file @server.crt\ntls-key-file @server.key\ntls-auth-clients no"
    )));
    let setup = Setup::new("- key: k").redis(&format!("rediss://localhost:{port}"));
    setup.envs(&certs.fill("REDIS_TLS_CACERT=@ca.crt")).start().wait_for_log("is X.509 version 1");
}

#[test]
fn a_sound_connection_that_the_server_closes_is_made_again_at_once() {
    let redis = Redis::start();
    let weir = Setup::new(&yearly("k", 10, "on_store_failure: deny")).redis(&redis.url());
    let weir = weir.args("--log-level debug").start();
    redis.tell("CLIENT KILL TYPE normal");
    weir.wait_for_log("dialling again");
    assert_eq!((weir.admitted(10, "k=v"), weir.decided_by("redis")), (10, 10.0));
    assert!(!weir.log().contains("WARN"), "{}", weir.log());
}

#[test]
fn eviction_is_logged_once_and_counted() {
    let redis = Redis::with("maxmemory-policy volatile-lru");
    let weir = start(&redis.url());
    let used: u64 = redis.info("used_memory").parse().unwrap();
    redis.tell(&format!("CONFIG SET maxmemory {}", used + 1_000_000));
    let mut flood = (0..).map(|round| keys(&format!("k={round}"), 500).join(" "));
    for evicted in [1.0, 3000.0] {
        wait_until("keys are evicted", || {
            weir.ask(&flood.next().unwrap());
            weir.metric("weir_redis_evicted_keys_total", &[]) >= evicted
        });
    }
    assert_eq!(weir.log().matches("Redis is evicting keys").count(), 1);
}
