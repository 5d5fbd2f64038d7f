//! The life of gRPC connections: floods, age and the drain.

use std::{io::Write, time::Instant};

use bytes::Bytes;

use crate::{
    load::Load,
    prelude::*,
    support::{http2::*, siege},
};

#[test]
fn a_message_may_arrive_a_byte_at_a_time() {
    let weir = Weir::start(&yearly("k", 5, ""));
    let connection = Connection::to(weir.grpc);
    let mut call = connection.open(RLS_PATH, Bytes::new()).unwrap();
    for &byte in &plain(&message("k=v")) {
        call.more(vec![byte].into());
    }
    call.end(Bytes::new());
    assert_eq!(call.reply().unwrap().answer().remaining(), [4]);
}

/// Reads until the call on `stream` has its answer.
#[track_caller]
fn wait_for_answer(socket: &mut std::net::TcpStream, stream: u32) {
    loop {
        match next_frame(socket) {
            (GOAWAY, _, payload) => panic!("GOAWAY: {}", payload.escape_ascii()),
            (RST_STREAM, own, _) if own == stream => panic!("the call was reset"),
            (DATA, own, _) if own == stream => return,
            _ => {}
        }
    }
}

#[test]
fn a_burst_of_cancelled_streams_does_not_cost_the_connection() {
    let weir = Weir::start(&yearly("k", 5, ""));
    // By hand, since a client library would leave out a stream that is cancelled this quickly.
    let call = |stream| frames_of_a_call(stream, b"\x01\x15outbound|8081||rl.svc");
    let cancelled = |stream| [call(stream), frame(RST_STREAM, 0, stream, &[0, 0, 0, 8])].concat();
    let mut socket = raw(weir.grpc);
    let burst: Vec<u8> = (1..10_000).step_by(2).flat_map(cancelled).collect();
    socket.write_all(&[burst, call(10_001)].concat()).unwrap();
    wait_for_answer(&mut socket, 10_001);
}

#[test]
fn a_bad_authority_whose_name_is_in_the_dynamic_table_is_answered() {
    let weir = Weir::start(&yearly("k", 5, ""));
    let mut socket = raw(weir.grpc);
    for (stream, authority) in [(1, &b"\x41\x04weir"[..]), (3, b"\x7E\x03a|b"), (5, b"\xBE")] {
        socket.write_all(&frames_of_a_call(stream, authority)).unwrap();
        wait_for_answer(&mut socket, stream);
    }
}

#[test]
fn a_flood_of_continuation_frames_is_refused_at_its_start() {
    let weir = Weir::start(&yearly("k", 5, ""));
    let mut socket = raw(weir.grpc);
    let frames = [frame(HEADERS, 0, 1, b"\x83"), frame(CONTINUATION, 0, 1, b"").repeat(40)];
    socket.write_all(&frames.concat()).unwrap();
    assert_has(&until_closed(socket), &["too_many_continuations"]);
    until_closed(siege::flood_of_continuations(weir.grpc));
    assert!(weir.passes("k=v"));
}

#[test]
fn an_old_connection_gets_goaway_and_finishes_its_calls() {
    let rules = "- {key: k, rate_limit: {algorithm: leaky_bucket, unit: second, unit_multiplier: 4, requests_per_unit: 1, burst: 2}}";
    let weir = Setup::new(rules)
        .envs("GRPC_MAX_CONNECTION_AGE=1s GRPC_MAX_CONNECTION_AGE_GRACE=1m")
        .start();
    let connection = Connection::to(weir.grpc);
    let send = || connection.send(plain(&message("k=v")));
    for call in [send(), send()] {
        assert!(call.unwrap().reply().unwrap().answer().passed());
    }
    let error = send().err().unwrap();
    assert!(error.is_go_away() && error.reason() == Some(h2::Reason::NO_ERROR), "{error}");
    wait_until("the server closes it", || connection.task.is_finished());
}

#[test]
fn clients_that_would_wait_for_ever_do_not_hold_up_the_stop() {
    let mut weir = Setup::new(&yearly("k", 5, "")).args("--drain-time 0s").start();
    let connection = Connection::to(weir.grpc);
    let mut watch = connection.open("/grpc.health.v1.Health/Watch", plain(b"")).unwrap();
    watch.end(Bytes::new());
    let unfinished = siege::stalled_calls(&connection, 1, 100, 10).remove(0);
    let _silent = (raw(weir.grpc), socket(weir.grpc), siege::half_a_request(weir.http));
    assert!(connection.ask(plain(&message("k=v"))).answer().passed());

    let signalled = Instant::now();
    weir.process.signal(Signal::TERM);
    assert_eq!(watch.reply().unwrap().status().code(), tonic::Code::Unavailable);
    assert_eq!(unfinished.reply().unwrap().status().code(), tonic::Code::DeadlineExceeded);
    wait_until("weir exits", || weir.process.exited().is_some());
    // Their own deadlines come after ten seconds.
    assert!(signalled.elapsed() < Duration::from_secs(8), "{}", weir.log());
}

#[test]
fn sigterm_under_load_fails_health_and_loses_no_call() {
    let redis = Redis::start();
    let rules = yearly("k", 1_000_000, "")
        + "- {key: slow, rate_limit: {algorithm: leaky_bucket, unit: second, unit_multiplier: 4, requests_per_unit: 1, burst: 2}}";
    let mut weir = Setup::new(&rules).redis(&redis.url()).args("--drain-time 2s").start();
    let client = Client::clone(&weir);
    let load = Load::until_closed(&weir, "k=v");
    assert!(weir.passes("slow=v"));
    let held = std::thread::spawn(move || client.passes("slow=v"));
    weir.wait_for("ratelimit_service_rate_limit_total_hits", &["slow"], 2.0);

    weir.process.signal(Signal::TERM);
    wait_until("health fails", || get(weir.http, "/healthcheck") == (503, "shutting down".into()));
    let health = ["-plaintext", &format!("127.0.0.1:{}", weir.grpc), "grpc.health.v1.Health/Check"];
    assert_has(&run(tool("grpcurl").args(health)).ok(), &["NOT_SERVING"]);
    wait_until("weir exits", || weir.process.exited().is_some());
    assert!(weir.process.exited().unwrap().success() && held.join().unwrap());

    // Every call that was counted was also answered.
    let answered = load.finish()[0].admitted;
    assert!(answered > 0);
    assert_eq!(Setup::new(&rules).redis(&redis.url()).start().left("k=v"), 1_000_000 - answered);
}

#[test]
fn grpc_can_listen_on_a_unix_socket_that_was_left_behind() {
    let setup = Setup::new(&yearly("k", 5, ""));
    let path = setup.folder.path().join("rls.sock");
    drop(std::os::unix::net::UnixListener::bind(&path).unwrap());
    let _weir = setup.env("GRPC_UDS", &path).start();
    assert_has(&weir(&format!("call --addr unix:{} d k=v", path.display())).ok(), &["4 left"]);
}
