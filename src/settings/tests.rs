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
    for (text, millis) in
        [("0", 0), ("300ms", 300), ("1h30m", 5_400_000), ("1.5h", 5_400_000), ("2000µs", 2)]
    {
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
        ("REDIS_TYPE", "ring"),
        ("REDIS_TYPE", "sentinel"),
    ] {
        let error = read("", &[("REDIS_URL", "a:1"), (name, value)]).err().unwrap();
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
