//! The ways of reaching Redis and logging in to it.

use crate::{certs::Certs, prelude::*};

fn start(variables: &str) -> Weir {
    let key =
        yearly("k", 10, "") + "- {key: second, rate_limit: {unit: second, requests_per_unit: 10}}";
    Setup::new(&key).envs("REDIS_TIMEOUT=30s LOG_LEVEL=debug").envs(variables).start()
}

#[track_caller]
fn assert_reaches(variables: &str) {
    let weir = start(variables);
    assert_eq!(weir.ask(&format!("k={}", fastrand::u64(..))).remaining(), [9]);
    assert_eq!(weir.decided_by("redis"), 1.0, "{variables}");
    weir.wait_for("weir_redis_errors_total", &[], 0.0);
    assert!(!(weir.log() + &weir.metrics() + &get(weir.admin, "/api/status").1).contains("secret"));
}

#[track_caller]
fn assert_fails(variables: &str, cause: &str) {
    let weir = start(variables);
    weir.wait_for_log(cause);
    assert_eq!((weir.admitted(11, "k=v"), weir.decided_by("fallback")), (10, 11.0));
    assert!(!weir.log().contains("secret") && weir.metric("weir_redis_errors_total", &[]) > 0.0);
}

#[test]
fn a_password_or_an_acl_user_logs_in() {
    let least = "+eval +evalsha +time +get +mget +set +del +zadd +zremrangebyscore +zcard +pexpire +hget +hset +ping";
    let redis = Redis::with(&format!("requirepass secret\nuser weir on >secret:2 ~weir:* {least}"));
    let address = format!("127.0.0.1:{}", redis.port);
    assert_reaches(&format!("REDIS_SOCKET_TYPE=tcp REDIS_URL={address} REDIS_AUTH=secret"));
    assert_reaches(&format!("REDIS_URL={address} REDIS_AUTH=weir:secret:2"));
    assert_reaches(&format!("WEIR_REDIS=redis://weir:secret%3A2@{address}"));
    assert_reaches(&format!("WEIR_REDIS=redis://:secret@{address}/3"));
    assert_fails(&format!("REDIS_URL={address}"), "NOAUTH");
    assert_fails(&format!("REDIS_URL={address} REDIS_AUTH=wrong-secret"), "WRONGPASS");
}

#[test]
fn a_lone_word_before_the_host_is_a_user_only_if_the_password_comes_from_elsewhere() {
    let redis = Redis::with("requirepass secret\nuser app on >app-secret ~* +@all");
    let (address, file) =
        (format!("127.0.0.1:{}", redis.port), tempfile::NamedTempFile::new().unwrap());
    fs::write(&file, "app-secret\n").unwrap();
    assert_reaches(&format!("WEIR_REDIS=redis://app@{address} REDIS_AUTH=app-secret"));
    assert_reaches(&format!(
        "WEIR_REDIS=valkey://app@{address} WEIR_REDIS_PASSWORD_FILE={}",
        file.path().display()
    ));
    assert_reaches(&format!("WEIR_REDIS=redis://secret@{address}"));
}

#[test]
fn a_connection_string_from_azure_logs_in_and_shows_its_password_nowhere() {
    let (certs, port) = (Certs::new(), free_port());
    let _redis = Redis::with(&certs.fill(&format!(
        "requirepass secret=\ntls-port {port}\ntls-cert-file @server.crt\ntls-key-file @server.key\ntls-auth-clients no"
    )));
    let url = format!("REDIS_URL=localhost:{port},password=secret=,ssl=True,abortConnect=False");
    assert_reaches(&certs.fill(&format!("{url} REDIS_TLS_CACERT=@ca.crt")));
    let (code, log) = Setup::new("- key: k").envs("REDIS_URL=localhost:1,passwort=secret").fails();
    assert!(code == Some(2) && log.contains("REDIS_URL") && !log.contains("secret"), "{log}");
}

#[test]
fn a_sentinel_that_wants_the_primarys_password_gets_it() {
    let group = Sentinel::start("requirepass secret");
    group.primary.tell("CONFIG SET requirepass secret");
    assert_reaches(&format!(
        "WEIR_REDIS=redis+sentinel://:secret@127.0.0.1:{}/main",
        group.sentinel.port
    ));
}

#[test]
fn a_unix_socket_is_reached() {
    let redis = Redis::start();
    assert_reaches(&format!("REDIS_SOCKET_TYPE=unix REDIS_URL={}", redis.socket()));
    assert_reaches(&format!("WEIR_REDIS=unix://{}", redis.socket()));
}

#[test]
fn tls_checks_the_server_and_shows_a_client_certificate() {
    let (certs, port) = (Certs::new(), free_port());
    let _redis = Redis::with(&certs.fill(&format!(
        "tls-port {port}\ntls-cert-file @server.crt\ntls-key-file @server.key\ntls-ca-cert-file @ca.crt"
    )));
    let identity = certs.fill("REDIS_TLS_CLIENT_CERT=@client.crt REDIS_TLS_CLIENT_KEY=@client.key");
    let trusting = certs.fill(&format!("{identity} REDIS_TLS_CACERT=@ca.crt"));
    assert_reaches(&format!("{trusting} REDIS_TLS=true REDIS_URL=localhost:{port}"));
    assert_reaches(&format!("{trusting} WEIR_REDIS=rediss://localhost:{port}"));
    assert_reaches(&format!(
        "{trusting} WEIR_REDIS=rediss://127.0.0.1:{port} REDIS_TLS_SKIP_HOSTNAME_VERIFICATION=true"
    ));
    assert_fails(
        &format!("{trusting} WEIR_REDIS=rediss://127.0.0.1:{port}"),
        "not for the name that was dialled",
    );
    assert_fails(&format!("{identity} WEIR_REDIS=rediss://localhost:{port}"), "UnknownIssuer");
    assert_fails(&format!("WEIR_REDIS=redis://localhost:{port}"), "does this port want TLS?");
}

#[test]
fn a_sentinel_with_a_password_names_the_primary() {
    let group = Sentinel::start("requirepass secret");
    let url = format!(
        "REDIS_TYPE=SENTINEL REDIS_URL=main,127.0.0.1:{},127.0.0.1:{}",
        free_port(),
        group.sentinel.port
    );
    assert_reaches(&format!("{url} REDIS_SENTINEL_AUTH=secret"));
    assert_reaches(&format!(
        "REDIS_TYPE=sentinel REDIS_URL=main,redis://:secret@127.0.0.1:{}",
        group.sentinel.port
    ));
    assert_eq!(group.primary.counters().len(), 2);
    assert_fails(
        &format!("WEIR_REDIS={}x REDIS_SENTINEL_AUTH=secret", group.url()),
        "knows no primary named",
    );
}

#[test]
fn a_cluster_is_detected_from_any_seed_that_answers() {
    let cluster = Cluster::start();
    assert_reaches(&format!(
        "REDIS_TYPE=CLUSTER REDIS_URL=127.0.0.1:{},127.0.0.1:{}",
        free_port(),
        cluster.nodes[2].port
    ));
    assert_eq!(
        start(&format!("WEIR_REDIS={}", cluster.nodes[1].url()))
            .metrics()
            .matches("weir_breaker_open{")
            .count(),
        3
    );
}

#[test]
fn per_second_limits_can_have_a_redis_of_their_own() {
    let (main, quick) = (Redis::start(), Redis::start());
    let weir = start(&format!(
        "REDIS_URL=127.0.0.1:{} REDIS_PERSECOND=true REDIS_PERSECOND_URL=127.0.0.1:{}",
        main.port, quick.port
    ));
    [&main, &quick].iter().for_each(|redis| redis.tell("CONFIG RESETSTAT"));
    assert_eq!(weir.ask("k=a k=b second=a").remaining(), [9, 9, 9]);
    assert_eq!(main.counters().len(), 2);
    assert!(quick.info("cmdstat_mget").starts_with("calls=1,"));
}

#[test]
fn a_self_signed_server_is_accepted_only_if_it_is_trusted_and_in_date() {
    for (year, cause) in [(4000, None), (2001, Some("expired"))] {
        let (certs, port, key) = (Certs::new(), free_port(), rcgen::KeyPair::generate().unwrap());
        let mut own = rcgen::CertificateParams::new(["localhost".into()]).unwrap();
        (own.is_ca, own.not_after) = (
            rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained),
            rcgen::date_time_ymd(year, 1, 1),
        );
        fs::write(certs.path("own.crt"), own.self_signed(&key).unwrap().pem()).unwrap();
        fs::write(certs.path("own.key"), key.serialize_pem()).unwrap();
        let _redis = Redis::with(&certs.fill(&format!(
            "tls-port {port}\ntls-cert-file @own.crt\ntls-key-file @own.key\ntls-auth-clients no"
        )));
        let url = format!("WEIR_REDIS=rediss://localhost:{port}");
        let trusting = certs.fill(&format!("{url} REDIS_TLS_CACERT=@own.crt"));
        cause.map_or_else(|| assert_reaches(&trusting), |cause| assert_fails(&trusting, cause));
        assert_fails(
            &format!("{url} REDIS_TLS_SKIP_HOSTNAME_VERIFICATION=true"),
            "invalid peer certificate",
        );
    }
}

#[test]
fn the_references_auth_file_may_name_a_user() {
    let redis = Redis::with("user default off\nuser app on >secret ~* +@all");
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "app:secret\n").unwrap();
    assert_reaches(&format!("REDIS_URL={} REDIS_AUTH_FILE={}", redis.url(), file.path().display()));
}
