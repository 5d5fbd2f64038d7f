//! `--adopt-counts`, beside a client that counts as envoyproxy/ratelimit does.

use redis::Commands;

use crate::{prelude::*, support::sharding::Sharding};

const YEAR: u64 = 365 * 86_400;

fn now() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

/// INCRBY and EXPIRE on the key of a descriptor's window.
struct Reference {
    url: String,
    prefix: &'static str,
}

impl Reference {
    fn at(url: &str) -> Self {
        Self { url: url.split(',').next().unwrap().into(), prefix: "" }
    }

    fn key(&self, descriptor: &str, start: u64) -> String {
        format!("{}d_{}_{start}", self.prefix, descriptor.replace(['=', ','], "_"))
    }

    /// The count after `hits` more.
    fn add(&self, key: &str, hits: u64) -> u64 {
        let mut url = self.url.clone();
        loop {
            let client = redis::Client::open(url).unwrap();
            let quiet =
                client.get_connection_info().redis_settings().clone().set_skip_set_lib_name();
            let info = client.get_connection_info().clone().set_redis_settings(quiet);
            let mut redis = redis::Client::open(info).unwrap().get_connection().unwrap();
            match redis.incr(key, hits) {
                Ok(count) => {
                    return redis.expire::<_, ()>(key, YEAR as i64).map(|()| count).unwrap();
                }
                Err(error) => url = format!("redis://{}", error.redirect_node().unwrap().0),
            }
        }
    }

    fn count(&self, descriptor: &str, hits: u64) -> u64 {
        self.add(&self.key(descriptor, now() / YEAR * YEAR), hits)
    }

    /// How many of so many calls pass a yearly limit of 10.
    fn admitted(&self, calls: usize, descriptor: &str) -> usize {
        (0..calls).filter(|_| self.count(descriptor, 1) <= 10).count()
    }
}

fn rules() -> String {
    let ten = "rate_limit: {unit: year, requests_per_unit: 10}";
    yearly("k", 10, "")
        + &yearly("bucket", 10, "algorithm: token_bucket")
        + &format!(
            "- {{key: a, value: 'f*', share_threshold: true, descriptors: [{{key: b, {ten}}}]}}\n"
        )
}

fn adopting(url: &str) -> Setup {
    Setup::new(&rules()).redis(url).args("--adopt-counts --admin-token t")
}

fn reset(server: &Weir, descriptor: &str) {
    weir(&format!("reset --token t --addr 127.0.0.1:{} d {descriptor}", server.admin)).ok();
}

fn assert_shares_counts(url: &str) {
    let (weir, reference) = (adopting(url).start(), Reference::at(url));
    // Values with braces pick their own slots.
    for value in ["a", "b", "c", "{tag}", "}{", "{}", "é"] {
        let [turns, forth, back] =
            ["turns", "forth", "back"].map(|name| format!("k={value}{name}"));
        let in_turns = (0..8).map(|_| weir.admitted(1, &turns) + reference.admitted(1, &turns));
        assert_eq!(in_turns.sum::<usize>(), 10);
        assert_eq!([reference.admitted(6, &forth), weir.admitted(9, &forth)], [6, 4]);
        assert_eq!([weir.admitted(6, &back), reference.admitted(9, &back)], [6, 4]);
        // Refused hits count in both.
        wait_until("weir's refused hits are in", || reference.count(&forth, 0) == 15);
        reset(&weir, &forth);
        assert_eq!((reference.count(&forth, 0), weir.left(&forth)), (0, 10));
    }

    // Many at once, with keys of both kinds in one request, and a pattern in place of a value.
    assert_eq!(reference.admitted(3, "a=f*,b=1"), 3);
    assert_eq!(passed(&at_once(&[&weir], 7, "k=x a=foo,b=1 bucket=x k=y")), 7);
    assert_eq!(
        ["k=x", "k=y", "a=f*,b=1", "bucket=x"].map(|key| reference.count(key, 0)),
        [7, 7, 10, 0]
    );
    assert_eq!((weir.passes("a=far,b=1 bucket=x"), weir.left("bucket=x")), (false, 3));
    weir.ask(request("k=x").refund(5));
    assert_eq!((reference.count("k=x", 0), weir.decided_by("fallback")), (2, 0.0));
    assert!(!weir.log().contains("ERROR"), "{}", weir.log());
}

#[test]
fn weir_and_the_reference_admit_one_limit_on_one_redis() {
    assert_shares_counts(&Redis::start().url());
}

#[test]
fn weir_and_the_reference_admit_one_limit_on_a_cluster() {
    assert_shares_counts(&Cluster::start().url());
}

#[test]
fn weir_and_the_reference_admit_one_limit_behind_a_proxy() {
    for by_tag in [true, false] {
        let servers = [(); 3].map(|()| Redis::start());
        let proxy = if by_tag { Sharding::twemproxy } else { Sharding::envoy };
        assert_shares_counts(&proxy(&servers, by_tag).url());
    }
}

#[test]
fn keys_are_named_for_their_window_in_every_unit_and_expire() {
    let redis = Redis::start();
    let setup = adopting(&redis.url()).envs("CACHE_KEY_PREFIX=edge_");
    let (weir, reference) =
        (setup.start(), Reference { prefix: "edge_", ..Reference::at(&redis.url()) });
    let day = 86_400;
    for (unit, length) in (1..).zip([1, 60, 3600, day, 30 * day, YEAR, 7 * day]) {
        let descriptor = format!("own={unit}");
        let (before, _, after) = (now(), weir.ask(request(&descriptor).limited_to(5, unit)), now());
        let names: Vec<String> = redis.ask(&format!("KEYS edge_d_own_{unit}_*"));
        // A reading of Redis's clock lags by the time that it took to come.
        let named = |time| names == [reference.key(&descriptor, time / length * length)];
        assert!((before - 1..=after).any(named), "{names:?}");
        assert!((0..=length + 12).contains(&redis.ask(&format!("TTL {}", names[0]))));
    }

    let weir = adopting(&redis.url()).envs("USE_CALENDAR_MONTH_RATE_LIMIT=true").start();
    let first = jiff::Timestamp::now().strftime("%Y-%m-01T00:00Z").to_string();
    let start = first.parse::<jiff::Timestamp>().unwrap().as_second();
    // The expiry of a shorter window that began at the same moment.
    redis.tell(&format!("SET d_own_v_{start} 3 EX 9"));
    assert_eq!(weir.ask(request("own=v").limited_to(5, 5)).remaining(), [1]);
    assert!(redis.ask::<u64>(&format!("TTL d_own_v_{start}")) > 9);
}

#[test]
fn turning_the_flag_on_and_off_starts_no_long_window_again() {
    let cluster = Cluster::start();
    let (url, reference) = (cluster.url(), Reference::at(&cluster.url()));
    let (without, with) = (Setup::new(&rules()).redis(&url).start(), adopting(&url).start());

    assert_eq!((without.admitted(6, "k=on"), with.admitted(1, "k=on")), (6, 1));
    wait_until("weir's own count is carried over", || with.left("k=on") == 3);

    assert_eq!([reference.admitted(3, "k=off"), with.admitted(2, "k=off")], [3, 2]);
    wait_until("the copy follows", || without.left("k=off") == 5);
    assert_eq!(with.admitted(2, "k=off"), 2);
    wait_until("it follows again", || without.left("k=off") == 3);

    // Neither a refund, a deleted key nor a reset is undone by the copy.
    with.ask(request("k=off").refund(7));
    assert_eq!(with.admitted(1, "k=off"), 1);
    let delete = format!("DEL {}", reference.key("k=off", now() / YEAR * YEAR));
    assert!(cluster.nodes.iter().any(|node| node.try_ask(&delete) == Ok(1)));
    assert_eq!(with.admitted(1, "k=off"), 1);
    reset(&with, "k=on");
    with.wait_for("weir_unsettled_keys", &[], 0.0);
    assert_eq!([with.left("k=off"), with.left("k=on"), without.left("k=on")], [9, 10, 10]);
}

#[test]
fn adopted_counts_hold_through_an_outage_and_return_to_an_empty_redis() {
    let mut redis = Redis::start();
    let (weir, reference) = (adopting(&redis.url()).start(), Reference::at(&redis.url()));
    assert_eq!([reference.admitted(4, "k=v"), weir.admitted(2, "k=v")], [4, 2]);
    wait_until("Redis has weir's mark", || !redis.ask::<Vec<String>>("KEYS *mark*").is_empty());
    redis.process.kill();
    weir.wait_for_open_breakers(1);
    assert_eq!(weir.admitted(5, "k=v"), 4);
    redis.restart("");
    wait_until("the count is back", || reference.count("k=v", 0) == 11);
}

#[test]
fn what_is_no_count_starts_again_and_a_huge_value_stays_in_weirs_own_key() {
    let redis = Redis::start();
    let (weir, reference) = (adopting(&redis.url()).start(), Reference::at(&redis.url()));
    for (index, junk) in
        ["SET KEY -1", "SET KEY 1e3", "SET KEY elsewhere", "LPUSH KEY 1"].iter().enumerate()
    {
        let descriptor = format!("k={index}");
        redis.tell(&junk.replace("KEY", &reference.key(&descriptor, now() / YEAR * YEAR)));
        assert_eq!((weir.admitted(2, &descriptor), reference.count(&descriptor, 0)), (2, 2));
    }
    assert_eq!(weir.admitted(12, &format!("k={}", "v".repeat(5000))), 10);
    assert!(redis.ask::<Vec<String>>("KEYS *vvvv*").is_empty());
    assert_has(
        &Setup::new(&rules()).envs("WEIR_ADOPT_COUNTS=1").fails().1,
        &["--adopt-counts needs --redis"],
    );
}

#[test]
fn rules_that_leave_nothing_to_share_get_a_warning() {
    let redis = Redis::start();
    let weir =
        adopting(&redis.url()).env("WEIR_RULE_DEFAULTS", "defaults: {algorithm: gcra}").start();
    assert_has(&weir.log(), &["--adopt-counts shares nothing"]);
}
