//! What a StatsD or DogStatsD listener gets.

use std::{
    io::{BufRead, BufReader},
    net::{Shutdown, TcpListener, TcpStream, UdpSocket},
    sync::{Arc, Mutex},
    thread,
};

use crate::prelude::*;

const RULES: &str = "
- {key: a, value: x, descriptors: [{key: b, rate_limit: {unit: year, requests_per_unit: 5}}]}
- {key: k, detailed_metric: true, rate_limit: {unit: year, requests_per_unit: 5}}";
const RULE: &str = "ratelimit.service.rate_limit.d.a_x.b";
const CALLS: &str = "ratelimit_server.ShouldRateLimit";

#[derive(Clone, Default)]
struct Listener {
    lines: Arc<Mutex<Vec<String>>>,
    connection: Arc<Mutex<Option<TcpStream>>>,
}

impl Listener {
    fn tcp(port: u16) -> Self {
        let (socket, listener) = (TcpListener::bind(("127.0.0.1", port)).unwrap(), Self::default());
        let Self { lines, connection } = listener.clone();
        thread::spawn(move || {
            for stream in socket.incoming().map(Result::unwrap) {
                *connection.lock().unwrap() = stream.try_clone().ok();
                for line in BufReader::new(stream).lines().map_while(Result::ok) {
                    lines.lock().unwrap().push(line);
                }
            }
        });
        listener
    }

    fn udp(port: u16) -> Self {
        let (socket, listener) = (UdpSocket::bind(("127.0.0.1", port)).unwrap(), Self::default());
        let lines = listener.lines.clone();
        thread::spawn(move || {
            let mut buffer = [0; 2048];
            while let Ok(size) = socket.recv(&mut buffer) {
                let text = str::from_utf8(&buffer[..size]).unwrap();
                lines.lock().unwrap().extend(text.lines().map(String::from));
            }
        });
        listener
    }

    /// The values of the lines that are `name:VALUE` and then `rest`.
    fn values(&self, name: &str, rest: &str) -> Vec<u64> {
        let value = |line: &String| {
            line.strip_prefix(name)?.strip_prefix(':')?.strip_suffix(rest)?.parse().ok()
        };
        self.lines.lock().unwrap().iter().filter_map(value).collect()
    }

    #[track_caller]
    fn wait_for(&self, name: &str, rest: &str, sum: u64) {
        wait_until(&format!("{name} is {sum}"), || {
            self.values(name, rest).iter().sum::<u64>() == sum
        });
    }
}

fn sending(port: u16) -> Setup {
    Setup::new(RULES).envs(&format!("STATSD_PORT={port} STATS_FLUSH_INTERVAL=50ms"))
}

#[test]
fn a_listener_gets_the_references_lines_over_tcp() {
    let port = free_port();
    let (listener, weir) = (Listener::tcp(port), sending(port).envs("SHADOW_MODE=true").start());
    assert_eq!(weir.admitted(8, "a=x,b=1"), 8);
    weir.ask(request("a=x").in_domain("other"));
    let mut odd = request("k=v");
    odd.descriptors[0].entries[0].value = "1:2|c,e#[f]\n.___g=10.0.0.1".into();
    weir.ask(odd);
    for (name, sum) in
        [("total_hits", 8), ("within_limit", 5), ("near_limit", 1), ("over_limit", 3)]
    {
        listener.wait_for(&format!("{RULE}.{name}"), "|c", sum);
    }
    for (name, sum) in [
        ("config_load_success", 1),
        ("global_shadow_mode", 3),
        ("rate_limit.other.domain_not_found", 1),
        (r"rate_limit.d.k_1_2_c_e__f_\n._g=10_0_0_1.total_hits", 1),
    ] {
        listener.wait_for(&format!("ratelimit.service.{name}"), "|c", sum);
    }
    listener.wait_for(&format!("{CALLS}.total_requests"), "|c", 10);
    wait_until("each call is timed", || {
        listener.values(&format!("{CALLS}.response_time"), "|ms").len() == 10
    });
    assert!(!listener.lines.lock().unwrap().iter().any(|line| line.ends_with(":0|c")));
}

#[test]
fn extra_tags_join_the_name_and_the_last_counts_go_out_at_the_stop() {
    let port = free_port();
    let listener = Listener::udp(port);
    let setup =
        sending(port).envs("STATSD_PROTOCOL=udp STATSD_HOST=127.0.0.1 STATS_FLUSH_INTERVAL=1h");
    let weir = setup.envs("EXTRA_TAGS=zone:eu.1,app:rls").start();
    weir.ask("a=x,b=1");
    weir.process.signal(Signal::INT);
    listener.wait_for(&format!("{RULE}.total_hits.__app=rls.__zone=eu_1"), "|c", 1);
}

#[test]
fn dogstatsd_gets_tags_and_the_first_mogrifier_that_matches() {
    let (port, redis) = (free_port(), Redis::start());
    let listener = Listener::udp(port);
    let weir = sending(port)
        .redis(&redis.url())
        .envs("USE_DOG_STATSD=true USE_STATSD=false EXTRA_TAGS=app:rls DD_VERSION=1.2 LOCAL_CACHE_SIZE_IN_BYTES=9")
        .envs(r"USE_DOG_STATSD_MOGRIFIERS=hits,ALL DOG_STATSD_MOGRIFIER_HITS_NAME=rls.$3_$9")
        .envs(r"DOG_STATSD_MOGRIFIER_HITS_PATTERN=^ratelimit\.service\.rate_limit\.([\w-/]+)\.(.*)\.(total)_hits$")
        .envs("DOG_STATSD_MOGRIFIER_HITS_TAGS=domain:$1,descriptor:$2")
        .envs("DOG_STATSD_MOGRIFIER_ALL_PATTERN=[a-z_]+_(hits|cache)$ DOG_STATSD_MOGRIFIER_ALL_NAME=$0")
        .start();
    assert_eq!(weir.admitted(20, "a=x,b=1"), 5);
    let tags = "|c|#app:rls,version:1.2";
    listener.wait_for("rls.total_$9", &format!("{tags},descriptor:a_x.b,domain:d"), 20);
    listener.wait_for(&format!("{RULE}.over_limit"), tags, 15);
    listener.wait_for("over_limit_with_local_cache", tags, weir.decided_by("remembered") as u64);
    wait_until("calls are timed", || {
        listener.values(&format!("{CALLS}.response_time"), &tags.replace("|c", "|ms")).len() == 20
    });
}

#[test]
fn a_sink_that_comes_late_or_hangs_up_gets_what_was_counted_meanwhile() {
    let port = free_port();
    let weir = sending(port).start();
    assert_eq!(weir.admitted(2, "a=x,b=1"), 2);
    weir.wait_for_log("cannot send to StatsD");
    let listener = Listener::tcp(port);
    listener.wait_for(&format!("{RULE}.total_hits"), "|c", 2);
    listener.connection.lock().unwrap().take().unwrap().shutdown(Shutdown::Both).unwrap();
    wait_until("weir has dialled again", || listener.connection.lock().unwrap().is_some());
    weir.ask("a=x,b=1");
    listener.wait_for(&format!("{RULE}.total_hits"), "|c", 3);
    assert_eq!(weir.log().matches("cannot send").count(), 1);
}

#[test]
fn a_sink_that_never_reads_costs_no_call_and_does_not_hold_up_the_stop() {
    let port = free_port();
    let _deaf = TcpListener::bind(("127.0.0.1", port)).unwrap();
    let mut weir = sending(port).env("EXTRA_TAGS", format!("fill:{}", "x".repeat(100_000))).start();
    wait_until("the sink is found to be stuck", || {
        weir.passes(request("a=x,b=1").hits(0)) && weir.log().contains("cannot send to StatsD")
    });
    weir.process.signal(Signal::INT);
    wait_until("weir has stopped", || weir.process.exited().is_some_and(|status| status.success()));
}

#[test]
fn a_bad_setting_is_named_and_costs_only_the_metrics() {
    let weir = sending(free_port()).envs("USE_DOG_STATSD=1 USE_DOG_STATSD_MOGRIFIERS=a").start();
    assert_has(&weir.log(), &["DOG_STATSD_MOGRIFIER_A_PATTERN is not set; nothing is sent"]);
    assert!(weir.passes("k=v"));
}
