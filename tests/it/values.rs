//! Who is counted: `keys`, `cidr`, `regex`, and limits that calls bring with them.

use crate::prelude::*;

const HOUR: i32 = 3;

/// A request of one entry, whose value may hold commas and spaces.
pub fn with_value(key: &str, value: &str) -> RateLimitRequest {
    let mut request = request(key);
    request.descriptors[0].entries[0].value = value.to_owned().into();
    request
}

fn passing(weir: &Weir, key: &str, values: impl IntoIterator<Item = impl AsRef<str>>) -> usize {
    values.into_iter().filter(|value| weir.passes(with_value(key, value.as_ref()))).count()
}

const THREE: &str = "rate_limit: {unit: year, requests_per_unit: 3}";

#[test]
fn a_range_counts_an_address_however_it_is_written_and_what_is_none_by_its_text() {
    let weir = Weir::start(&format!("- {{key: a, cidr: 0.0.0.0/0, {THREE}}}"));
    for spellings in [
        ["192.0.2.3:5000", "192.0.2.3:5001", "192.0.2.3", "[::ffff:192.0.2.3]:80"],
        ["192.0.2.4, 198.51.100.1", "192.0.2.5,198.51.100.1", "198.51.100.1", "x, 198.51.100.1"],
        ["10.1.2.3/32", "10.1.2.3", "10.1.2.3/8", " 10.1.2.3"],
        ["unknown"; 4],
    ] {
        assert_eq!(passing(&weir, "a", spellings), 3, "{spellings:?}");
    }
}

#[test]
fn a_query_or_another_address_of_one_network_gets_no_fresh_limit() {
    let rules = domain(&format!("- {{key: path, value: /login, {THREE}}}\n- {{key: a, {THREE}}}"));
    let keys = "keys: {path: {as: path}, a: {as: address, ipv6_prefix: 64}}";
    let counts = |weir: Weir| {
        [
            passing(&weir, "path", (1..=8).map(|number| format!("/login?x={number}"))),
            passing(&weir, "a", (1..=8).map(|number| format!("2001:db8:0:1::{number}"))),
            passing(&weir, "a", (2..=9).map(|number| format!("2001:db8:0:{number}::1"))),
        ]
    };
    assert_eq!(counts(Weir::start(&rules)), [8, 8, 8]);
    assert_eq!(counts(Weir::start(&(rules + keys))), [3, 3, 8]);
}

#[test]
fn turning_keys_on_resets_nobody_who_was_counted_rightly() {
    let redis = Redis::start();
    let rules = domain(&["path", "email", "a"].map(|key| yearly(key, 9, "")).concat());
    let weir = Setup::new(&rules).redis(&redis.url()).start();
    weir.ask("path=/a/b%2Fc email=al@example.com a=192.0.2.1 a=2001:db8::1");
    weir.rewrite(&(rules + "keys: {path: {as: path}, email: {as: lowercase}, a: {as: address}}"));
    let others = "path=/a/./%62%2fc?d email=AL@example.com a=192.0.2.1:80 a=[2001:DB8:0::1]:80";
    assert_eq!((weir.ask(others).remaining(), redis.counters().len()), (vec![7; 4], 4));
}

#[test]
fn a_regex_limits_where_a_value_that_looks_like_one_gets_a_warning() {
    let rule =
        |field| format!("- {{key: path, {field}: /part/.*, share_threshold: true, {THREE}}}");
    let parts = || (1..=8).map(|number| format!("/part/{number}"));
    let weir = Weir::start(&rule("value"));
    assert_eq!(passing(&weir, "path", parts()), 8);
    let check = || run(binary().arg("check").arg(weir.rule_file())).err;
    assert_has(&check(), &["rules.yaml:3: warning: ", "did you mean `regex`?"]);

    weir.rewrite(&rule("regex"));
    assert_eq!((passing(&weir, "path", parts()), check()), (3, String::new()));
    weir.rewrite("- key: a\n- {key: path, regex: '(a'}");
    assert_has(&check(), &["rules.yaml:4: error: the regex is not valid: unclosed group"]);
}

#[test]
fn explain_shows_each_value_as_it_was_read() {
    let line = r"explain --rules config addresses path=/x/../search?q,client=2001:db8::7\,10.0.0.2";
    assert_has(
        &weir(line).ok(),
        &[
            "read as path=/search,client=2001:db8::7\n",
            "counted as path=~/+(search|export)(/.*)?,client=2001:db8::/64\n",
            "60 per hour",
        ],
    );
}

#[test]
fn commands_can_name_a_limit_that_calls_bring_with_them() {
    let rules = "- {key: k, rate_limit: {unit: day, requests_per_unit: 100}}";
    let defaults = "defaults: {algorithm: sliding_log}";
    let server = Setup::new(&(domain(rules) + defaults)).envs("WEIR_ADMIN_TOKEN=t").start();
    let ask = |line: &str, port| weir(&format!("{line} --addr 127.0.0.1:{port} d k=v"));
    assert_eq!(server.admitted(3, request("k=v").limited_to(4, HOUR)), 3);
    assert_has(&ask("call --limit 4/hour", server.grpc).ok(), &["OK, 0 left of 4 per hour"]);
    assert_has(&ask("usage", server.admin).ok(), &["100 per day", "0 used"]);
    assert_has(&ask("usage --limit 4/hour", server.admin).ok(), &["4 per hour", "4 used, 0 left"]);
    assert_has(&ask("reset --token t --limit 4/hour", server.admin).ok(), &["4 were used"]);
    assert_eq!(server.admitted(5, request("k=v").limited_to(4, HOUR)), 4);
    assert_has(&ask("usage --limit 4/fortnight", server.admin).err, &["the unit must be"]);
}
