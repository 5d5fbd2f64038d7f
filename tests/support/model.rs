//! An upstream with an OpenAI-style API, which keeps count of the requests that it has at once.

use std::{
    collections::BTreeMap,
    io::{BufRead, BufReader, ErrorKind, Read, Write},
    net::{TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread::{sleep, spawn},
    time::Duration,
};

use serde_json::{Value, json};

use super::process::free_port;

#[derive(Default)]
pub struct Load {
    /// By the port that each came from.
    pub active: BTreeMap<u16, TcpStream>,
    pub most_at_once: usize,
    pub requests: usize,
    /// No answer is given while this is set.
    pub paused: bool,
}

/// A request's body says how it is answered: in `millis`, as a `stream` or not, and at what `cost`.
pub struct Model {
    pub port: u16,
    pub load: Arc<Mutex<Load>>,
}

impl Model {
    pub fn start() -> Self {
        let (port, load) = (free_port(), Arc::<Mutex<Load>>::default());
        let (listener, shared) = (TcpListener::bind(("127.0.0.1", port)).unwrap(), load.clone());
        spawn(move || {
            for socket in listener.incoming().flatten() {
                let load = shared.clone();
                spawn(move || serve(socket, &load));
            }
        });
        Self { port, load }
    }
}

fn read_body(socket: &TcpStream) -> Option<Value> {
    let (mut reader, mut length) = (BufReader::new(socket), 0);
    for line in reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()) {
        length = line.strip_prefix("content-length: ").map_or(length, |text| text.parse().unwrap());
    }
    let mut body = vec![0; length];
    reader.read_exact(&mut body).ok()?;
    Some(serde_json::from_slice(&body).unwrap_or_default())
}

fn serve(mut socket: TcpStream, load: &Mutex<Load>) -> Option<()> {
    let (body, port) = (read_body(&socket)?, socket.peer_addr().ok()?.port());
    socket.set_nonblocking(true).ok()?;
    {
        let load = &mut *load.lock().unwrap();
        load.active.insert(port, socket.try_clone().ok()?);
        // Envoy closes the connection of a request whose client has left.
        let is_open = |other: &TcpStream| {
            other.peek(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
        };
        load.active.retain(|_, other| is_open(other));
        load.most_at_once = load.most_at_once.max(load.active.len());
        load.requests += 1;
    }
    sleep(Duration::from_millis(body["millis"].as_u64().unwrap_or(0)));
    while load.lock().unwrap().paused {
        sleep(Duration::from_millis(5));
    }
    load.lock().unwrap().active.remove(&port);

    let last =
        json!({"choices": [], "usage": body.get("cost").map(|cost| json!({"total_tokens": cost}))});
    let (kind, text) = match body["stream"] == true {
        true => (
            "text/event-stream",
            format!("data: {{\"usage\":null}}\n\ndata: {last}\n\ndata: [DONE]\n\n"),
        ),
        false => ("application/json", last.to_string()),
    };
    let head =
        format!("HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-type: {kind}; charset=utf-8");
    socket
        .write_all(format!("{head}\r\ncontent-length: {}\r\n\r\n{text}", text.len()).as_bytes())
        .ok()
}
