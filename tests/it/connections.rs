//! The life of gRPC connections: floods, age and the drain.

use bytes::Bytes;
use prost::Message;
use tokio::{net::TcpStream, task::JoinHandle};

use crate::{load::Load, prelude::*};

type Sender = h2::client::SendRequest<Bytes>;

/// One connection that, unlike a channel, never reconnects.
async fn connect(port: u16) -> (Sender, JoinHandle<Result<(), h2::Error>>) {
    let stream = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
    let (sender, connection) = h2::client::handshake(stream).await.unwrap();
    (sender, tokio::spawn(connection))
}

/// Sends a call in frames of `step` bytes.
async fn send(
    sender: &Sender,
    descriptors: &str,
    step: usize,
) -> Result<(h2::client::ResponseFuture, h2::SendStream<Bytes>), h2::Error> {
    let head = http::Request::post(format!("http://weir{RLS_PATH}"))
        .header("content-type", "application/grpc");
    let (response, mut stream) =
        sender.clone().ready().await?.send_request(head.body(()).unwrap(), false)?;
    let message = request(descriptors).encode_to_vec();
    for part in [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat().chunks(step) {
        stream.send_data(part.to_vec().into(), false)?;
    }
    stream.send_data(Bytes::new(), true)?;
    Ok((response, stream))
}

async fn answer(response: h2::client::ResponseFuture) -> Result<RateLimitResponse, h2::Error> {
    let data = response.await?.into_body().data().await.unwrap()?;
    Ok(RateLimitResponse::decode(&data[5..]).unwrap())
}

#[test]
fn a_message_may_arrive_a_byte_at_a_time() {
    let weir = Weir::start(&yearly("k", 5, ""));
    let call = async { answer(send(&connect(weir.grpc).await.0, "k=v", 1).await?.0).await };
    assert_eq!(RUNTIME.block_on(call).unwrap().remaining(), [4]);
}

#[test]
fn a_burst_of_cancelled_streams_does_not_cost_the_connection() {
    use std::io::{Read, Write};
    let weir = Weir::start(&yearly("k", 5, ""));
    // By hand, since a client library would leave out a stream that is cancelled this quickly.
    let frame = |kind: u8, flags: u8, stream: u32, payload: &[u8]| {
        [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload]
            .concat()
    };
    let message = request("k=v").encode_to_vec();
    let call = |stream| {
        let head = [
            b"\x83\x86\x04",
            &[RLS_PATH.len() as u8][..],
            RLS_PATH.as_bytes(),
            b"\x01\x15outbound|8081||rl.svc",
        ]
        .concat();
        [
            frame(1, 4, stream, &head),
            frame(0, 1, stream, &[&[0, 0, 0, 0, message.len() as u8][..], &message].concat()),
        ]
        .concat()
    };
    let mut bytes = [b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_vec(), frame(4, 0, 0, b"")].concat();
    for stream in (1..10_000).step_by(2) {
        bytes.extend([call(stream), frame(3, 0, stream, &[0, 0, 0, 8])].concat());
    }
    bytes.extend(call(10_001));
    let mut socket = std::net::TcpStream::connect(("127.0.0.1", weir.grpc)).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    socket.write_all(&bytes).unwrap();
    loop {
        let mut head = [0; 9];
        socket.read_exact(&mut head).unwrap();
        let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
        socket.read_exact(&mut payload).unwrap();
        assert_ne!(head[3], 7, "GOAWAY: {}", payload.escape_ascii());
        if head[3] == 0 && head[5..] == 10_001_u32.to_be_bytes() {
            assert_eq!(RateLimitResponse::decode(&payload[5..]).unwrap().statuses.len(), 1);
            break;
        }
    }
}

#[test]
fn an_old_connection_gets_goaway_and_finishes_its_calls() {
    let rules = "- {key: k, rate_limit: {algorithm: leaky_bucket, unit: second, unit_multiplier: 2, requests_per_unit: 1, burst: 2}}";
    let weir = Setup::new(rules)
        .envs("GRPC_MAX_CONNECTION_AGE=1s GRPC_MAX_CONNECTION_AGE_GRACE=1m")
        .start();
    RUNTIME.block_on(async {
        let (sender, connection) = connect(weir.grpc).await;
        let (first, held) =
            (send(&sender, "k=v", 99).await.unwrap().0, send(&sender, "k=v", 99).await.unwrap().0);
        assert!(answer(first).await.unwrap().passed() && answer(held).await.unwrap().passed());
        let error = send(&sender, "k=v", 99).await.unwrap_err();
        assert!(error.is_go_away() && error.reason() == Some(h2::Reason::NO_ERROR), "{error}");
        // The server closes it; a write of the client's may meet the closed socket.
        _ = connection.await.unwrap();
    });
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

#[test]
fn large_calls_that_wait_their_turn_stall_nothing() {
    let weir = Weir::start(&yearly("k", 5, ""));
    assert_eq!(passed(&at_once(&[&weir], 220, &format!("other={}", "v".repeat(1 << 20)))), 220);
}
