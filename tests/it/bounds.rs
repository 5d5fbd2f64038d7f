//! What clients can take of memory, sockets and time, and that ordinary calls go on beside them.

use std::{io::Write, process::Command};

use bytes::Bytes;
use rustix::process::{Pid, Resource, Rlimit, prlimit};
use tonic::Code::{DeadlineExceeded, ResourceExhausted};

use crate::{
    load::Load,
    prelude::*,
    support::{http2::*, siege},
};

const MIB: usize = 1 << 20;

fn rules() -> String {
    yearly("k", 5, "") + "- {key: free, rate_limit: {unlimited: true}}"
}

fn of_size(bytes: usize) -> Vec<u8> {
    message(&format!("k={}", "v".repeat(bytes)))
}

/// Started under `ulimit` with these options.
fn with_open_files(options: &str) -> Weir {
    let mut shell = Command::new("sh");
    shell.args([
        "-c",
        &format!("ulimit {options} && exec \"$0\" \"$@\""),
        env!("CARGO_BIN_EXE_weir"),
    ]);
    Setup::of(shell).rules(&rules()).start()
}

fn shed(weir: &Weir) -> f64 {
    weir.metric("weir_connections_shed_total", &[])
}

#[test]
fn the_open_file_limit_is_raised_at_the_start() {
    let weir = with_open_files("-S -n 1024");
    let _idle = siege::idle_clients(weir.grpc, 1100);
    assert!(weir.passes("k=v"));
    assert_eq!((get(weir.http, "/healthcheck").0, shed(&weir)), (200, 0.0));
}

#[test]
fn at_the_hard_limit_idle_clients_make_room_and_a_busy_one_stays() {
    let weir = with_open_files("-n 200");
    let (busy, mut idle) = (Connection::to(weir.grpc), Vec::new());
    for _ in 0..15 {
        idle.extend(siege::idle_clients(weir.grpc, 20));
        next_frame(idle.last_mut().unwrap());
        busy.ask(plain(&message("free=v"))).answer();
    }
    assert!(get(weir.http, "/healthcheck").0 == 200 && shed(&weir) >= 200.0);
    until_closed(idle.remove(0));
    assert_has(&weir.log(), &["closed a connection to keep within the open-file limit"]);
    assert!(!weir.log().contains("cannot accept"));
}

#[test]
fn an_error_in_accepting_is_logged_and_passes() {
    let weir = Weir::start(&rules());
    let (pid, few) = (Pid::from_raw(weir.process.id() as i32), Some(40));
    prlimit(pid, Resource::Nofile, Rlimit { current: few, maximum: few }).unwrap();
    let _idle = siege::idle_clients(weir.grpc, 60);
    weir.wait_for_log("cannot accept a connection cause=Too many open files");
    assert!(weir.passes("k=v"));
}

#[test]
fn json_with_too_many_descriptors_or_bytes_is_refused_while_it_is_read() {
    let weir = Weir::start(&rules());
    let body = siege::json_of_empty_descriptors();
    for (port, path) in [(weir.http, "/json"), (weir.admin, "/api/usage")] {
        let reply_to = |length: usize, start: &str| {
            let mut socket = socket(port);
            let head =
                format!("POST {path} HTTP/1.1\r\nhost: localhost\r\ncontent-length: {length}");
            write!(socket, "{head}\r\n\r\n{start}").unwrap();
            until_closed(socket)
        };
        assert_has(&reply_to(body.len(), &body[..4000]), &["400 Bad", "too many descriptors"]);
        assert_has(&reply_to(5 * MIB, "{"), &["413 ", "larger than 4 MiB"]);
        assert_has(&post(port, path, &body).1, &["too many descriptors"]);
    }
    let descriptor = format!(r#"{{"entries":[{}]}}"#, [r#"{"key":"{[\""}"#; 64].join(","));
    let largest =
        format!(r#"{{"domain":"d","descriptors":[{}]}}"#, vec![descriptor; 1024].join(","));
    assert_eq!(post(weir.http, "/json", &largest).0, 200);
}

#[test]
fn every_read_has_a_deadline() {
    let weir = Weir::start(&rules());
    let connection = Connection::to(weir.grpc);
    let calls = [
        siege::stalled_calls(&connection, 1, 100, 10).remove(0),
        siege::stalled_calls(&connection, 1, 64 * MIB, 10).remove(0),
        connection.open(RLS_PATH, Bytes::new()).unwrap(),
        connection.open("/grpc.health.v1.Health/Check", Bytes::new()).unwrap(),
    ];
    let after = |mut socket: std::net::TcpStream, bytes: &[u8]| {
        socket.write_all(bytes).unwrap();
        socket
    };
    let half_a_body =
        after(socket(weir.http), b"POST /json HTTP/1.1\r\ncontent-length: 9\r\n\r\n{");
    // One header, whose value never ends.
    let start =
        frame(HEADERS, 0, 1, &[&b"\x00\x01k\x7F\x80\x80\x40"[..], &[b'v'; 16_000]].concat());
    let oversized_block = [start, frame(CONTINUATION, 0, 1, &[b'v'; 16_000]).repeat(16)].concat();
    let sockets = [
        socket(weir.grpc),
        after(raw(weir.grpc), &frame(DATA, 0, 1, b"12345")[..12]),
        after(raw(weir.grpc), &frame(HEADERS, 0, 1, b"\x83")),
        after(socket(weir.grpc), b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"),
        after(raw(weir.grpc), &oversized_block),
        socket(weir.http),
        siege::half_a_request(weir.http),
        siege::half_a_request(weir.admin),
    ];
    for socket in sockets {
        until_closed(socket);
    }
    assert_has(&until_closed(half_a_body), &["408 ", "did not arrive in time"]);
    for call in calls {
        assert_eq!(call.reply().unwrap().status().code(), DeadlineExceeded);
    }
    // A connection that is only idle stays.
    assert!(connection.ask(plain(&message("k=v"))).answer().passed());
}

#[test]
fn a_client_that_reads_no_answers_is_read_no_further_and_is_closed() {
    let weir = Weir::start(&rules());
    let mut socket = socket(weir.admin);
    let requests = "GET /status.js HTTP/1.1\r\n\r\n".repeat(1000);
    socket.set_write_timeout(Some(Duration::from_millis(100))).unwrap();
    let mut unsent = &b""[..];
    wait_until("the connection is closed", || {
        if unsent.is_empty() {
            unsent = requests.as_bytes();
        }
        let written = socket.write(unsent).inspect(|&count| unsent = &unsent[count..]);
        written.is_err_and(|error| error.kind() != std::io::ErrorKind::WouldBlock)
    });
}

#[test]
fn large_calls_that_wait_their_turn_stall_nothing() {
    let weir = Weir::start(&rules());
    let (connection, body) = (Connection::to(weir.grpc), plain(&of_size(MIB - 100)));
    let (start, end) = (body.slice(..MIB / 2), body.slice(MIB / 2..));
    let mut calls: Vec<_> =
        (0..40).map(|_| connection.open(RLS_PATH, start.clone()).unwrap()).collect();
    // Sixteen have a turn. They go on sending, so as to keep it.
    let mut sent = 0;
    let mut trickle = |calls: &mut [Call]| {
        calls.iter_mut().for_each(|call| call.more(end.slice(sent..=sent)));
        sent += 1;
    };
    wait_until("the others wait", || {
        trickle(&mut calls);
        weir.metric("weir_calls_waiting", &[]) == 24.0
    });
    assert!(connection.ask(plain(&message("k=ordinary"))).answer().passed());
    let json = format!(r#"{{"domain":"d","descriptors":[{}]}}"#, ["{}"; 100].join(","));
    assert_eq!(post(weir.http, "/json", &json).0, 200);
    trickle(&mut calls);
    assert_eq!(weir.metric("weir_calls_waiting", &[]), 24.0);

    calls.iter_mut().for_each(|call| call.end(end.slice(sent..)));
    let answers: Vec<_> = calls.into_iter().map(|call| call.reply().unwrap().answer()).collect();
    assert_eq!(passed(&answers), 5);
}

#[test]
fn calls_that_declare_much_and_stall_keep_no_large_call_waiting_for_long() {
    let weir = Weir::start(&rules());
    let connection = Connection::to(weir.grpc);
    let _declared = siege::stalled_calls(&connection, 2, 64 * MIB, 10);
    assert!(connection.ask(plain(&of_size(2 * MIB))).answer().passed());
    assert_eq!(weir.metric("ratelimit_service_should_rate_limit_error", &[]), 0.0);

    let begun = siege::stalled_calls(&connection, 2, 64 * MIB, MIB);
    wait_until("one of them waits", || {
        weir.metric("weir_calls_waiting", &[]) == 1.0 || weir.log().contains("in time")
    });
    // Its own wait ends before their deadlines would.
    assert!(connection.ask(plain(&of_size(2 * MIB))).answer().passed());
    for call in begun {
        assert_eq!(call.reply().unwrap().status().code(), DeadlineExceeded);
    }
}

#[test]
fn the_connection_that_holds_too_much_is_closed_and_no_other() {
    let weir = Setup::new(&rules()).args("--client-memory 8").start();
    let ordinary = Connection::to(weir.grpc);
    let closed =
        |connection: &Connection| wait_until("it is closed", || connection.task.is_finished());

    let unfinished = Connection::to(weir.grpc);
    let _calls = siege::stalled_calls(&unfinished, 800, MIB - 1, MIB - 2);
    closed(&unfinished);
    closed(&siege::unread_answers(weir.grpc, 2000).0);
    assert_eq!(shed(&weir), 2.0);
    assert_has(&weir.log(), &["closed a connection to keep within --client-memory"]);
    assert!(ordinary.ask(plain(&message("k=v"))).answer().passed());
    wait_until("their memory is free", || weir.metric("weir_client_bytes", &[]) < MIB as f64);
}

#[test]
fn calls_with_many_descriptors_wait_for_each_other_and_not_for_a_frozen_redis_all_at_once() {
    let redis = Redis::start();
    let weir =
        Setup::new(&(rules() + "\n" + &yearly("many", 100_000, ""))).redis(&redis.url()).start();
    let connection = Connection::to(weir.grpc);
    redis.process.signal(Signal::STOP);
    let body = plain(&message(&vec!["many=v"; 1000].join(" ")));
    let calls: Vec<_> = (0..10).map(|_| connection.send(body.clone()).unwrap()).collect();
    weir.wait_for("weir_calls_waiting", &[], 7.0);
    assert!(connection.ask(plain(&message("free=v"))).answer().passed());
    redis.process.signal(Signal::CONT);
    assert!(calls.into_iter().all(|call| call.reply().unwrap().answer().passed()));
    assert_eq!(weir.left("many=v"), 90_000);
}

#[test]
fn a_compressed_message_is_limited_up_to_its_bound_and_refused_beyond() {
    let weir = Weir::start(&rules());
    let connection = Connection::to(weir.grpc);
    let noise: String = std::iter::repeat_with(fastrand::alphanumeric).take(200_000).collect();
    for message in
        [of_size(200), of_size(100_000), of_size(15 * MIB), message(&format!("k={noise}"))]
    {
        let left = [gzipped(&message), plain(&message)]
            .map(|body| connection.ask(body).answer().remaining()[0]);
        assert_eq!(left, [4, 3]);
    }
    for (body, cause) in [
        (gzipped(&of_size(16 * MIB)), "size limit, of 16777216 bytes"),
        (
            gzipped(&[noise.as_bytes(), &of_size(16 * MIB)].concat()),
            "size limit, of 16777216 bytes",
        ),
        (declaring(1, 17 * MIB, b""), "compressed message is larger than 16 MiB"),
    ] {
        let status = connection.ask(body).status();
        assert!(status.code() == ResourceExhausted && status.message().contains(cause), "{status}");
    }
    assert_eq!(weir.metric("ratelimit_service_total_requests", &[]), 11.0);
    assert_eq!(weir.metric("ratelimit_service_should_rate_limit_error", &[]), 3.0);
}

#[test]
fn a_call_that_goes_on_after_its_message_is_refused_at_once() {
    let weir = Weir::start(&rules());
    let (connection, body) =
        (Connection::to(weir.grpc), [&gzipped(&of_size(2 * MIB))[..], b"x"].concat());
    let status = connection.open(RLS_PATH, body.into()).unwrap().reply().unwrap().status();
    assert_has(status.message(), &["more than one message"]);
}

#[test]
fn small_compressed_calls_count_no_more_than_they_hold() {
    let redis = Redis::start();
    let weir = Setup::new(&rules()).redis(&redis.url()).args("--client-memory 8").start();
    let connection = Connection::to(weir.grpc);
    redis.process.signal(Signal::STOP);
    let body = gzipped(&message(&format!("k={:x}{:x}", u128::MAX / 7919, u128::MAX / 104_729)));
    let calls: Vec<_> = (0..300).map(|_| connection.send(body.clone()).unwrap()).collect();
    weir.wait_for("ratelimit_service_total_requests", &[], 300.0);
    redis.process.signal(Signal::CONT);
    let answers: Vec<_> = calls.into_iter().map(|call| call.reply().unwrap().answer()).collect();
    assert_eq!(passed(&answers), 5);
}

#[test]
fn whole_labels_are_bounded_and_stay_apart() {
    let weir = Weir::start(&rules());
    assert!(weir.passes(siege::long_descriptors(0..50)));
    let metrics = weir.metrics();
    let series =
        metrics.lines().filter(|line| line.contains("total_hits{") && line.contains("kkk"));
    assert_eq!(series.inspect(|line| assert!(line.len() < 1200, "{line}")).count(), 50);
    assert!(get(weir.admin, "/stats").1.lines().all(|line| line.len() < 600));
}

#[test]
fn an_error_quotes_no_value_and_no_whole_name() {
    let weir = Weir::start(&rules());
    let entry =
        |value| format!(r#"{{"descriptors":[{{"entries":[{{"key":"k","value":{value}}}]}}]}}"#);
    for (body, cause) in [
        (format!(r#"{{"{}":1}}"#, "n".repeat(4_000_000)), "unrecognized field name 'nnn"),
        (entry("4111111111111111"), "invalid type: integer, expected a string at line 1"),
        (entry("4111.111"), "invalid type: floating point"),
        (
            r#"{"descriptors":[{"entries":["k=4111, expected 4111"]}]}"#.into(),
            "invalid type: string",
        ),
    ] {
        let (status, text) = post(weir.http, "/json", &body);
        assert!(status == 400 && text.contains(cause) && text.len() < 300, "{status} {text}");
        assert!(!text.contains("4111"), "{text}");
    }
    weir.wait_for_log("unrecognized field name");
    assert!(weir.log().len() < 3000 && !weir.log().contains("4111111"));
}

#[test]
fn ordinary_calls_are_answered_rightly_under_all_of_it_at_once() {
    let redis = Redis::start();
    let weir = Setup::new(&rules()).redis(&redis.url()).start();
    let load = Load::start(&[&weir], &["k=a".into(), "free=a".into()]);
    siege::lay(&weir, 20, || {
        load.round();
        assert_eq!((weir.admitted(9, "k=b"), get(weir.http, "/healthcheck").0), (5, 200));
    });
    load.round();
    let tallies = load.finish();
    assert_eq!((tallies[0].admitted, tallies[1].admitted), (5, tallies[1].calls));
}
