//! Fuzzes the gRPC transport: the mending of `:authority`, a connection's frames, and a call's framing.
#![allow(clippy::unwrap_used, clippy::panic, reason = "a panic is the finding")]

use std::{
    sync::{Arc, LazyLock},
    time::Duration,
};

use bytes::Bytes;
use loona_hpack::Decoder;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex},
    runtime::{Builder, Runtime},
    task::{JoinHandle, yield_now},
    time::timeout,
};
use tonic_health::server::HealthReporter;

use super::{Server, authority::Mender, should_rate_limit::PATH};
use crate::{
    fuzz::Target,
    rules::{self, Options, Source},
    server::{
        bounds::{Bounds, Clients},
        call::{Recorder, Service},
    },
    settings::{Behaviour, Grpc, GrpcAddress},
    store::{Memory, Store},
};

/// `k=v` in the domain `d`, with its prefix.
const CALL: &[u8] = b"\0\0\0\0\x0D\x0A\x01d\x12\x08\x0A\x06\x0A\x01k\x12\x01v";

pub const AUTHORITY: Target = Target {
    name: "authority",
    run: authority,
    seeds: || {
        let blocks: [&[u8]; 3] = [
            b"\x83\x41\x03a|b\x86\n\xBE\n\x7E\x03a/c",
            b"\x3F\xE1\x1F\x40\x88\xB8\x3B\x53\x39\xEC\x32\x7D\x7F\x83\x1F\xFC\x8F\x44\x01/\n\x0F\x30\x03a|b",
            b"\x20\x41\x01a\n\x11\x03a|b\x40\x01k\x01v",
        ];
        blocks.map(Vec::from).into()
    },
};

/// Each line is a header block. A whole HPACK decoder must find the same fields in it when it has been
/// mended, but for an authority that was bad and is now letters.
fn authority(input: &[u8]) {
    let (mut mender, mut decoders) = (Mender::default(), [Decoder::new(), Decoder::new()]);
    decoders.iter_mut().for_each(|decoder| decoder.set_max_allowed_table_size(4096));
    let is_bad = |value: &[u8]| !value.is_empty() && http::uri::Authority::try_from(value).is_err();
    for block in input[..input.len().min(2048)].split(|&byte| byte == b'\n') {
        let mended = mender.mend(block).unwrap_or_else(|| block.into());
        let Ok(mut expected) = decoders[0].decode(block) else { return };
        let mut authorities = expected.iter_mut().filter(|(name, _)| name == b":authority");
        match (authorities.next(), authorities.next()) {
            (Some(_), Some(_)) => return,
            (Some((_, value)), None) if is_bad(value) => value.fill(b'a'),
            _ => {}
        }
        assert_eq!(decoders[1].decode(&mended).unwrap(), expected);
    }
}

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_current_thread().enable_all().build().unwrap());

static SERVER: LazyLock<Arc<Server>> = LazyLock::new(|| {
    let text =
        "{domain: d, descriptors: [{key: k, rate_limit: {unit: second, requests_per_unit: 9}}]}";
    let (rules, _) =
        rules::load(&[Source::File { name: "f".into(), bytes: text.into() }], &Options::default());
    let service = Service {
        rules: rules.map(Arc::new).into(),
        store: Store::Memory(Memory::new(1000).into()),
        behaviour: Behaviour { dynamic_metadata: true, ..Behaviour::default() },
        recorder: Recorder::new(Arc::default(), None),
        tracer: None,
        bounds: Bounds::new(Clients::new(64 << 20, 100)),
    };
    let (address, hour) = (GrpcAddress::Unix("unused".into()), Duration::from_hours(1));
    let settings = Grpc { address, tls: None, max_age: hour, grace: hour };
    Server::new(service.into(), HealthReporter::new(), settings).unwrap()
});

/// Gives `client` a connection. Once that has closed it, the server must end and hold nothing more.
fn with_a_connection(buffer: usize, client: impl AsyncFnOnce(DuplexStream)) {
    let ((near, far), clients) = (duplex(buffer), &SERVER.service.bounds.clients);
    let exchange = async {
        let mut serving: Option<JoinHandle<()>> = None;
        clients.admit(|charge| {
            serving.insert(tokio::spawn(SERVER.clone().secure(far, charge))).abort_handle()
        });
        client(near).await;
        serving.unwrap().await.unwrap();
        while clients.bytes() > 0 {
            yield_now().await;
        }
    };
    RUNTIME.block_on(async { timeout(Duration::from_secs(8), exchange).await.unwrap() });
}

pub const CONNECTION: Target = Target {
    name: "connection",
    run: connection,
    seeds: || {
        let frame = |kind, flags, payload: &[u8]| {
            [&[0, 0, payload.len() as u8, kind, flags, 0, 0, 0, 1], payload].concat()
        };
        let head = |path: &str| {
            [b"\x83\x86\x41\x03a|b\x04", &[path.len() as u8][..], path.as_bytes()].concat()
        };
        let padded = [b"\x02.....", &head(PATH)[..6], b"\0\0"].concat();
        vec![
            [frame(1, 4, &head(PATH)), frame(0, 1, CALL)].concat(),
            [
                frame(1, 0x28, &padded),
                frame(9, 4, &head(PATH)[6..]),
                frame(0, 0, &CALL[..7]),
                frame(0, 1, &CALL[7..]),
            ]
            .concat(),
            [
                frame(1, 4, &head("/grpc.health.v1.Health/Watch")),
                frame(0, 1, &[0; 5]),
                frame(3, 0, &[0, 0, 0, 8]),
            ]
            .concat(),
        ]
    },
};

/// The input is what follows the preface and SETTINGS. Its length decides how it is cut into reads.
fn connection(input: &[u8]) {
    with_a_connection([3, 64, 1 << 16][input.len() % 3], async |socket| {
        let (mut answers, mut requests) = tokio::io::split(socket);
        let send = async {
            _ = requests
                .write_all(
                    &[b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0", input].concat(),
                )
                .await;
            for _ in 0..4 {
                yield_now().await;
            }
            _ = requests.shutdown().await;
        };
        let mut all = Vec::new();
        _ = tokio::join!(send, answers.read_to_end(&mut all));
    });
}

pub const FRAMING: Target = Target {
    name: "framing",
    run: framing,
    seeds: || {
        use std::io::Write;
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
        gzip.write_all(&CALL[5..]).unwrap();
        let gzip = gzip.finish().unwrap();
        let own_limit = b"\0\0\0\0\x15\x0A\x01d\x12\x10\x0A\x00\x12\x06\x08\x05\x10\x02\x1A\x00\x1A\x02\x08\x02\x20\x01";
        vec![
            [&[3], CALL].concat(),
            [&[200], &own_limit[..]].concat(),
            [&[99, 1, 0, 0, 0, gzip.len() as u8], &gzip[..]].concat(),
        ]
    },
};

/// The input is the size of the frames, and then the body of a call. That must end with a status.
fn framing(input: &[u8]) {
    let Some((&size, body)) = input.split_first() else { return };
    with_a_connection(1 << 16, async |socket| {
        let (mut sender, connection) = h2::client::handshake(socket).await.unwrap();
        let call = async {
            let head =
                http::Request::post(format!("http://weir{PATH}")).header("grpc-encoding", "gzip");
            let (response, mut stream) =
                sender.send_request(head.body(()).unwrap(), false).unwrap();
            for data in body.chunks(usize::from(size) + 1) {
                stream.send_data(Bytes::copy_from_slice(data), false).unwrap();
            }
            stream.send_data(Bytes::new(), true).unwrap();
            let (head, mut answer) = response.await.unwrap().into_parts();
            if !head.headers.contains_key("grpc-status") {
                while let Some(data) = answer.data().await {
                    answer.flow_control().release_capacity(data.unwrap().len()).unwrap();
                }
                assert_eq!(answer.trailers().await.unwrap().unwrap()["grpc-status"], "0");
            }
        };
        tokio::select! {
            () = call => {}
            ended = connection => panic!("the connection ended: {ended:?}"),
        }
    });
}
