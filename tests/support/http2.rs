//! gRPC below the level of a client library: on h2's streams, and frame by frame.

use std::{
    io::{Read, Write},
    net::TcpStream,
    time::Duration,
};

use bytes::Bytes;
use flate2::{Compression, write::GzEncoder};
use h2::client::{ResponseFuture, SendRequest};
use http::HeaderMap;
use prost::Message;
use tokio_util::task::AbortOnDropHandle;

use super::client::{RLS_PATH, RUNTIME, RateLimitResponse, request};

/// A message with its prefix, which may declare another `length` than it has.
pub fn declaring(flag: u8, length: usize, message: &[u8]) -> Bytes {
    [&[flag][..], &(length as u32).to_be_bytes(), message].concat().into()
}

pub fn plain(message: &[u8]) -> Bytes {
    declaring(0, message.len(), message)
}

pub fn gzipped(message: &[u8]) -> Bytes {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(message).unwrap();
    let packed = encoder.finish().unwrap();
    declaring(1, packed.len(), &packed)
}

pub fn message(descriptors: &str) -> Vec<u8> {
    request(descriptors).encode_to_vec()
}

/// One connection that, unlike a channel, never reconnects.
pub struct Connection {
    sender: SendRequest<Bytes>,
    pub task: AbortOnDropHandle<Result<(), h2::Error>>,
}

pub struct Call {
    response: ResponseFuture,
    stream: h2::SendStream<Bytes>,
}

#[derive(Debug, PartialEq)]
pub struct Reply {
    pub head: (u16, HeaderMap),
    pub body: Vec<u8>,
    pub trailers: Option<HeaderMap>,
}

impl Connection {
    pub fn to(port: u16) -> Self {
        // Replies that are read later must not use up the window of one that is read first.
        Self::with(port, h2::client::Builder::new().initial_connection_window_size(1 << 30))
    }

    pub fn with(port: u16, settings: &h2::client::Builder) -> Self {
        RUNTIME.block_on(async {
            let stream = tokio::net::TcpStream::connect(("127.0.0.1", port)).await.unwrap();
            stream.set_nodelay(true).unwrap();
            let (sender, connection) = settings.handshake(stream).await.unwrap();
            Self { sender, task: AbortOnDropHandle::new(tokio::spawn(connection)) }
        })
    }

    /// Starts a call that allows gzip, and leaves it open.
    pub fn open(&self, path: &str, body: Bytes) -> Result<Call, h2::Error> {
        let head = http::Request::post(format!("http://weir{path}"))
            .header("content-type", "application/grpc")
            .header("grpc-encoding", "gzip");
        let mut sender = RUNTIME.block_on(self.sender.clone().ready())?;
        let (response, mut stream) = sender.send_request(head.body(()).unwrap(), false)?;
        stream.send_data(body, false)?;
        Ok(Call { response, stream })
    }

    /// Sends a whole call of ShouldRateLimit.
    pub fn send(&self, body: Bytes) -> Result<Call, h2::Error> {
        let mut call = self.open(RLS_PATH, body)?;
        call.end(Bytes::new());
        Ok(call)
    }

    #[track_caller]
    pub fn ask(&self, body: Bytes) -> Reply {
        self.send(body).unwrap().reply().unwrap()
    }
}

impl Call {
    pub fn more(&mut self, data: Bytes) {
        self.stream.send_data(data, false).unwrap();
    }

    /// The server may have answered already.
    pub fn end(&mut self, data: Bytes) {
        _ = self.stream.send_data(data, true);
    }

    pub fn reply(self) -> Result<Reply, h2::Error> {
        let read = async {
            let (head, mut stream) = self.response.await?.into_parts();
            let (mut body, mut trailers) = (Vec::new(), None);
            if !head.headers.contains_key("grpc-status") {
                while let Some(data) = stream.data().await.transpose()? {
                    stream.flow_control().release_capacity(data.len())?;
                    body.extend(data);
                }
                trailers = stream.trailers().await?;
            }
            Ok(Reply { head: (head.status.as_u16(), head.headers), body, trailers })
        };
        RUNTIME
            .block_on(async { tokio::time::timeout(Duration::from_secs(90), read).await.unwrap() })
    }
}

impl Reply {
    pub fn status(&self) -> tonic::Status {
        tonic::Status::from_header_map(self.trailers.as_ref().unwrap_or(&self.head.1)).unwrap()
    }

    #[track_caller]
    pub fn answer(&self) -> RateLimitResponse {
        assert_eq!(self.status().code(), tonic::Code::Ok, "{}", self.status());
        RateLimitResponse::decode(&self.body[5..]).unwrap()
    }
}

pub const DATA: u8 = 0;
pub const HEADERS: u8 = 1;
pub const RST_STREAM: u8 = 3;
pub const GOAWAY: u8 = 7;
pub const CONTINUATION: u8 = 9;
pub const END_STREAM: u8 = 1;
pub const END_HEADERS: u8 = 4;

pub fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload]
        .concat()
}

/// The frames of a call of `k=v`, whose `authority` is that field in HPACK.
pub fn frames_of_a_call(stream: u32, authority: &[u8]) -> Vec<u8> {
    let head =
        [b"\x83\x86\x04", &[RLS_PATH.len() as u8][..], RLS_PATH.as_bytes(), authority].concat();
    let body = plain(&message("k=v"));
    [frame(HEADERS, END_HEADERS, stream, &head), frame(DATA, END_STREAM, stream, &body)].concat()
}

/// A socket on which HTTP/2 has begun.
pub fn raw(port: u16) -> TcpStream {
    let mut socket = socket(port);
    socket
        .write_all(&[b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", &frame(4, 0, 0, b"")[..]].concat())
        .unwrap();
    socket
}

pub fn socket(port: u16) -> TcpStream {
    let socket = TcpStream::connect(("127.0.0.1", port)).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(45))).unwrap();
    socket
}

/// The next frame's kind, stream and payload.
pub fn next_frame(socket: &mut TcpStream) -> (u8, u32, Vec<u8>) {
    let mut head = [0; 9];
    socket.read_exact(&mut head).unwrap();
    let [a, b, c, kind, _, stream @ ..] = head;
    let mut payload = vec![0; u32::from_be_bytes([0, a, b, c]) as usize];
    socket.read_exact(&mut payload).unwrap();
    (kind, u32::from_be_bytes(stream), payload)
}

/// All that comes until the server closes the socket, which it must.
#[track_caller]
pub fn until_closed(mut socket: TcpStream) -> String {
    let mut bytes = Vec::new();
    let ended = socket.read_to_end(&mut bytes);
    assert!(
        ended.is_ok()
            || ended.is_err_and(|error| error.kind() == std::io::ErrorKind::ConnectionReset)
    );
    String::from_utf8_lossy(&bytes).into()
}
