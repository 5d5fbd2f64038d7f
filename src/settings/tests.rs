use clap::Parser;

use super::*;

#[derive(Parser)]
struct Line {
    #[command(flatten)]
    flags: Flags,
}

fn read(args: &str, env: &[(&str, &str)]) -> Result<Settings> {
    let line = Line::parse_from(format!("weir --rules r {args}").split_whitespace());
    Settings::read(line.flags, &env.iter().copied().collect(), false)
}

#[test]
fn a_flag_beats_the_variable_which_beats_the_default() {
    let env = [
        ("HOST", "::"),
        ("PORT", "1"),
        ("DEBUG_PORT", "2"),
        ("REDIS_URL", "a:1"),
        ("REDIS_TIMEOUT", "1.5s"),
    ];
    let settings = read("", &env).unwrap();
    assert_eq!([settings.http, settings.admin].map(|a| a.to_string()), ["[::]:1", "127.0.0.1:2"]);
    assert_eq!(settings.store.unwrap().redis.timeout, Duration::from_millis(1500));

    let settings = read("--http-addr :3 --redis redis://b --store-timeout 5ms", &env).unwrap();
    let redis = settings.store.unwrap().redis;
    assert_eq!(settings.http.to_string(), "0.0.0.0:3");
    assert_eq!(
        (redis.target.to_string(), redis.timeout),
        ("b:6379".into(), Duration::from_millis(5))
    );
}

#[test]
fn go_durations_are_read() {
    for (text, millis) in [
        ("0", 0),
        (".5s", 500),
        ("300ms", 300),
        ("1h30m", 5_400_000),
        ("1.5h", 5_400_000),
        ("2000µs", 2),
    ] {
        assert_eq!(duration(text).unwrap(), Duration::from_millis(millis), "{text}");
    }
}

#[test]
fn a_bad_variable_is_named() {
    for (name, value) in [
        ("PORT", "http"),
        ("SHADOW_MODE", "maybe"),
        ("NEAR_LIMIT_RATIO", "80%"),
        ("GRPC_MAX_CONNECTION_AGE", "long"),
        ("GRPC_SERVER_USE_TLS", "true"),
        ("BACKEND_TYPE", "memcache"),
        ("LIMIT_LIMIT_HEADER", "a b"),
        ("REDIS_TIMEOUT", "1"),
        ("REDIS_TYPE", "ring"),
        ("REDIS_TYPE", "sentinel"),
    ] {
        let error = read(
            "",
            &[("REDIS_URL", "a:1"), ("LIMIT_RESPONSE_HEADERS_ENABLED", "1"), (name, value)],
        )
        .err()
        .unwrap();
        let expected = if value == "sentinel" { "REDIS_URL" } else { name };
        assert!(format!("{error:#}").contains(expected), "{name}: {error:#}");
    }
}

#[test]
fn statsd_is_used_when_asked_for_and_tried_under_the_references_name() {
    let asked = |variables: &str, stands_in| {
        let env = variables.split_whitespace().filter_map(|pair| pair.split_once('=')).collect();
        statsd::read(&env, stands_in).unwrap().map(|sink| sink.asked_for)
    };
    for (variables, as_weir, as_ratelimit) in [
        ("", None, Some(false)),
        ("USE_STATSD=true", Some(true), Some(true)),
        ("STATSD_HOST=exporter", Some(true), Some(true)),
        ("STATSD_HOST=exporter USE_STATSD=false", None, None),
        ("USE_PROMETHEUS=true", None, None),
        ("USE_DOG_STATSD=true DISABLE_STATS=true", None, None),
    ] {
        assert_eq!(
            [asked(variables, false), asked(variables, true)],
            [as_weir, as_ratelimit],
            "{variables}"
        );
    }
    let sink = statsd::read(&Env::from_iter([("", ""); 0]), true).unwrap().unwrap();
    assert_eq!(
        (&*sink.host, sink.port, sink.tcp, sink.interval.as_secs()),
        ("localhost", 8125, true, 10)
    );
}

/// The variables that have no effect, among `NAME=value` pairs.
fn idle(variables: &str) -> Vec<String> {
    let env = variables.split_whitespace().filter_map(|pair| pair.split_once('=')).collect();
    let flags = Line::parse_from(["weir"]).flags;
    logging(&flags, &env).unwrap();
    Settings::read(flags, &env, false).unwrap();
    unused::names(&env).into_iter().map(String::from).collect()
}

#[test]
fn a_variable_of_the_reference_is_followed_or_reported() {
    let never = "CONFIG_GRPC_XDS_SERVER_CONNECT_RETRY_INTERVAL EXPIRATION_JITTER_MAX_SECONDS \
        GOSTATS_FLUSH_INTERVAL_SECONDS MEMCACHE_HOST_PORT MEMCACHE_MAX_IDLE_CONNS MEMCACHE_SRV_REFRESH \
        MEMCACHE_TLS REDIS_AWS_IAM_AUTH REDIS_CLOSE_CONNECTION_ON_READONLY_ERROR \
        REDIS_CLUSTER_PIPELINE_PARALLELISM REDIS_PERSECOND_POOL_SIZE REDIS_PIPELINE_LIMIT \
        REDIS_POOL_ON_EMPTY_BEHAVIOR REDIS_STARTUP_MAX_INTERVAL";
    let if_turned_on = "CACHE_KEY_PREFIX CONFIG_GRPC_XDS_NODE_ID LIMIT_REQUEST_RESET_HEADER \
        LIMIT_RESET_HEADER PROMETHEUS_MAPPER_YAML REDIS_AUTH REDIS_PERSECOND_AUTH STATSD_PORT \
        TRACING_SERVICE_NAMESPACE";
    let set = |names: &str| names.split(' ').map(|name| format!("{name}=1 ")).collect::<String>();
    let base = "FORCE_START_WITHOUT_INITIAL_CONFIG=1 REDIS_PORT=tcp://service REDIS_SERVICE_HOST=h";
    assert_eq!(idle(&format!("{base} USE_STATSD=0 {}", set(if_turned_on))).join(" "), if_turned_on);
    let on = set(
        "REDIS_URL REDIS_PERSECOND LIMIT_REQUEST_HEADERS_ENABLED LIMIT_RESPONSE_HEADERS_ENABLED \
        USE_PROMETHEUS TRACING_ENABLED",
    );
    let all = format!("{base} CONFIG_TYPE=GRPC_XDS_SOTW {on} {} {}", set(if_turned_on), set(never));
    assert_eq!(idle(&all).join(" "), never);
}

#[test]
fn the_redis_for_seconds_has_settings_of_its_own() {
    let per_second = |variables: &str| {
        let own =
            variables.split(' ').map(|pair| format!("REDIS_PERSECOND_{pair}")).collect::<Vec<_>>();
        let mut env: Vec<_> = own.iter().filter_map(|pair| pair.split_once('=')).collect();
        env.extend([("REDIS_URL", "a:1"), ("REDIS_AUTH", "main"), ("REDIS_PERSECOND", "true")]);
        read("", &env).unwrap().store.unwrap().per_second.unwrap()
    };
    let redis =
        per_second("TYPE=SENTINEL URL=name,b:2 AUTH=u:p SENTINEL_AUTH=s TLS=true TIMEOUT=2s");
    let target = redis.target;
    let words =
        [target.sentinel_name, target.credentials.user, target.sentinel_credentials.password];
    assert_eq!(words.map(Option::unwrap), ["name", "u", "s"]);
    assert_eq!((redis.tls.is_some(), redis.timeout.as_secs()), (true, 2));
    let target = per_second("SOCKET_TYPE=unix URL=own.sock").target;
    assert_eq!((target.to_string(), target.credentials.password), ("own.sock".into(), None));
}

#[test]
fn peers_are_read_in_any_order_and_never_get_this_regions_login() {
    let env = [("REDIS_AUTH", "hunter2"), ("CACHE_KEY_PREFIX", "p_")];
    let line = "--redis redis://a --region eu --peer us=redis://b,c --peer ap=redis://a/1";
    let store = read(line, &env).unwrap().store.unwrap();
    let (set_up, peers) = store.regions.unwrap();
    assert_eq!((&*set_up.peers, store.redis.seat.rank), (&["ap", "us"].map(String::from)[..], 1));
    assert_eq!(peers[1].target.to_string(), "b:6379,c:6379");
    assert!(
        peers.iter().all(|peer| peer.prefix == "p_" && peer.target.credentials.password.is_none())
    );
}

#[test]
fn a_wrong_region_or_peer_is_named_and_its_url_is_not() {
    for (line, cause) in [
        ("--region eu", "--region needs --redis"),
        ("--redis a --peer us=b", "--peer needs --region"),
        ("--redis a --region e/u", "--region must have 1 to 63 letters"),
        ("--redis a --region eu --peer redis://:hunter2=@b", "--peer must be NAME=URL"),
        ("--redis a --region eu --peer us=redis://b,ap=redis://:hunter2@c", "a --peer of its own"),
        ("--redis a --region eu --peer eu=b", "--peer eu is this region"),
        (
            "--redis a --region eu --peer us=redis://:hunter2@a:6379",
            "--peer us is this region's own Redis",
        ),
        ("--redis a --region eu --peer us=b --peer us=c", "--peer is given twice for us"),
        (
            "--redis a --region eu --peer us=b --peer ap=b",
            "--peer us and --peer ap have the same Redis",
        ),
        ("--redis a --region eu --peer us=http://:hunter2@b", "--peer us: the scheme must be"),
        (
            "--redis a --region eu --peer us=b --peer-password-file ap=f",
            "names ap, which is no --peer",
        ),
        (
            "--redis a --region eu --peer us=b --peer-password-file us=/none",
            "--peer us: cannot read /none",
        ),
    ] {
        let error = format!("{:#}", read(line, &[]).err().unwrap());
        assert!(error.contains(cause) && !error.contains("hunter2"), "{line}: {error}");
    }
}
