//! Clients that would take all of a server's memory, sockets or time.

use std::{io::Write, net::TcpStream, thread};

use bytes::Bytes;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::{
    client::{RLS_PATH, RateLimitRequest, get, post, request},
    http2::{
        self, CONTINUATION, Call, Connection, DATA, HEADERS, declaring, frame, gzipped, plain,
    },
    weir::Weir,
};

pub fn idle_clients(port: u16, count: usize) -> Vec<TcpStream> {
    let hard = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: hard, maximum: hard }).unwrap();
    (0..count).map(|_| http2::raw(port)).collect()
}

/// Calls that declare so many bytes, send `sent` of them, and stall.
pub fn stalled_calls(
    connection: &Connection,
    count: usize,
    declared: usize,
    sent: usize,
) -> Vec<Call> {
    let body = declaring(0, declared, &vec![0; sent]);
    (0..count).map_while(|_| connection.open(RLS_PATH, body.clone()).ok()).collect()
}

/// Just under 4 MiB.
pub fn json_of_empty_descriptors() -> String {
    format!(r#"{{"domain":"d","descriptors":[{}{{}}]}}"#, "{},".repeat(1_390_000))
}

/// Descriptors of 64 long entries, each with a limit of its own.
pub fn long_descriptors(numbers: std::ops::Range<usize>) -> RateLimitRequest {
    let (key, value) = ("k".repeat(128), "v".repeat(120));
    let descriptor = |number| format!("{}last={number}", format!("{key}={value},").repeat(63));
    request(&numbers.map(descriptor).collect::<Vec<_>>().join(" ")).limited_to(5, 6)
}

pub fn half_a_request(port: u16) -> TcpStream {
    let mut socket = http2::socket(port);
    socket.write_all(b"GET /healthcheck HTTP/1.1\r\nhost: we").unwrap();
    socket
}

pub fn flood_of_continuations(port: u16) -> TcpStream {
    let mut socket = http2::raw(port);
    let frames = [frame(HEADERS, 0, 1, b"\x83"), frame(CONTINUATION, 0, 1, b"").repeat(28_000)];
    // The server may hang up first.
    _ = socket.write_all(&frames.concat());
    socket
}

/// A client that gives its answers no window, each of which has 1,000 statuses.
pub fn unread_answers(port: u16, count: usize) -> (Connection, Vec<Call>) {
    let connection = Connection::with(port, h2::client::Builder::new().initial_window_size(0));
    let body = plain(&http2::message(&vec!["free=v"; 1000].join(" ")));
    let calls = (0..count).map_while(|_| connection.send(body.clone()).ok()).collect();
    (connection, calls)
}

/// Large calls that end early, in trailers of 4 KB that decode to a hundred times that.
pub fn heavy_trailers(port: u16, count: u32) -> TcpStream {
    let mut socket = http2::raw(port);
    let head = [b"\x83\x86\x04", &[RLS_PATH.len() as u8][..], RLS_PATH.as_bytes()].concat();
    let (start, rest) = (declaring(0, 2 << 20, &[0; 16_379]), [0x90; 4000]);
    for stream in (1..2 * count).step_by(2) {
        let call = [
            frame(HEADERS, 4, stream, &head),
            frame(DATA, 0, stream, &start),
            frame(HEADERS, 5, stream, &rest),
        ];
        // The server may hang up first.
        _ = socket.write_all(&call.concat());
    }
    socket
}

/// Inflates to 32 MiB, from 32 KB.
pub fn bomb() -> Bytes {
    gzipped(&vec![0; 32 << 20])
}

/// Runs `meanwhile` under all of the above, and more that is large but right. So many calls
/// end in heavy `trailers`, which are slow to decode.
pub fn lay(weir: &Weir, trailers: u32, meanwhile: impl FnOnce()) {
    let _idle = idle_clients(weir.grpc, 1100);
    let _half_sent = [weir.http, weir.admin].map(half_a_request);
    let connections = [(); 4].map(|()| Connection::to(weir.grpc));
    let _unfinished =
        connections.each_ref().map(|own| stalled_calls(own, 200, (1 << 20) - 1, (1 << 20) - 2));
    let _huge = stalled_calls(&connections[0], 2, 64 << 20, (64 << 20) - 1);
    let _unread = unread_answers(weir.grpc, 300);
    let _flood = flood_of_continuations(weir.grpc);
    let ports = (weir.grpc, weir.http);
    thread::scope(|threads| {
        for _ in 0..4 {
            threads.spawn(|| post(ports.1, "/json", &json_of_empty_descriptors()));
        }
        threads.spawn(|| post(ports.1, "/json", &format!(r#"{{"{}":1}}"#, "n".repeat(4_000_000))));
        let trailers = threads.spawn(|| heavy_trailers(ports.0, trailers));
        threads.spawn(|| {
            let (connection, bomb) = (Connection::to(ports.0), bomb());
            let calls: Vec<_> = (0..4).map_while(|_| connection.send(bomb.clone()).ok()).collect();
            calls.into_iter().map(Call::reply).count()
        });
        threads.spawn(|| {
            let client = super::client::Client::new(ports.0);
            for first in [0, 500, 1000, 1500] {
                _ = client.try_ask(long_descriptors(first..first + 500));
            }
            get(ports.1, "/metrics")
        });
        meanwhile();
        drop(trailers);
    });
}
