//! A load generator that speaks just enough HTTP/2, so that it costs far less than any server.

use std::{
    collections::HashMap,
    io::{ErrorKind, Read, Write},
    net::TcpStream,
    time::{Duration, Instant},
};

use prost::Message;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::support::client::{Code, RLS_PATH, RateLimitResponse};

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GOAWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;
const END_STREAM: u8 = 1;
const ACK: u8 = 1;
const END_HEADERS: u8 = 4;

#[derive(Clone, Copy)]
pub enum Pace {
    /// This many calls in flight.
    Closed(usize),
    /// This many calls a second, each timed from when it was due.
    Open(f64),
}

#[derive(Default)]
pub struct Tally {
    pub admitted: usize,
    pub refused: usize,
    pub took: Duration,
    /// In microseconds, one for each call.
    pub latencies: Vec<u32>,
}

impl Tally {
    pub fn calls(&self) -> usize {
        self.latencies.len()
    }

    pub fn errors(&self) -> usize {
        self.calls() - self.admitted - self.refused
    }

    /// In milliseconds.
    pub fn percentiles<const N: usize>(&mut self, percents: [f64; N]) -> [f64; N] {
        self.latencies.sort_unstable();
        let rank = |percent: f64| ((self.calls() as f64 * percent / 100.0).ceil() as usize).max(1);
        percents.map(|percent| f64::from(self.latencies[rank(percent) - 1]) / 1000.0)
    }

    pub fn merge(mut self, other: Self) -> Self {
        self.latencies.extend(other.latencies);
        (self.admitted, self.refused) =
            (self.admitted + other.admitted, self.refused + other.refused);
        self
    }
}

pub struct Generator {
    socket: TcpStream,
    /// The first call's headers fill the HPACK table, as Envoy's do; the others refer to it.
    headers: [Vec<u8>; 2],
    next_stream: u32,
    /// How many bytes of messages the server will still take.
    window: i64,
    outgoing: Vec<u8>,
    incoming: Vec<u8>,
    filled: usize,
}

fn frame(out: &mut Vec<u8>, kind: u8, flags: u8, stream: u32, parts: &[&[u8]]) {
    out.extend(&(parts.iter().map(|part| part.len()).sum::<usize>() as u32).to_be_bytes()[1..]);
    out.extend([kind, flags]);
    out.extend(stream.to_be_bytes());
    parts.iter().for_each(|part| out.extend(*part));
}

impl Generator {
    /// `deadline` is the text of `grpc-timeout`.
    pub fn connect(address: &str, deadline: &str) -> Self {
        let mut socket = TcpStream::connect(address).unwrap();
        socket.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").unwrap();
        socket.set_nodelay(true).unwrap();
        socket.set_nonblocking(true).unwrap();
        let fields = [
            (":path", RLS_PATH),
            (":authority", "rls"),
            ("te", "trailers"),
            ("grpc-timeout", deadline),
            ("content-type", "application/grpc"),
        ];
        let mut headers = [vec![0x83, 0x86], vec![0x83, 0x86]];
        for (index, (name, value)) in fields.into_iter().enumerate() {
            headers[0].extend(
                [
                    &[0x40, name.len() as u8],
                    name.as_bytes(),
                    &[value.len() as u8],
                    value.as_bytes(),
                ]
                .concat(),
            );
            headers[1].push(0x80 + 61 + (fields.len() - index) as u8);
        }
        let mut outgoing = Vec::new();
        frame(&mut outgoing, SETTINGS, 0, 0, &[]);
        frame(&mut outgoing, WINDOW_UPDATE, 0, 0, &[&(i32::MAX - 65_535).to_be_bytes()]);
        let mut generator = Self {
            socket,
            headers,
            next_stream: 1,
            window: 65_535,
            outgoing,
            incoming: vec![0; 1 << 18],
            filled: 0,
        };
        // A server may hang up on a client that is slow to send its settings.
        generator.write();
        generator
    }

    /// Makes `calls` calls. `message` writes the request with the given number.
    pub fn run(
        &mut self,
        pace: Pace,
        calls: usize,
        mut message: impl FnMut(usize, &mut Vec<u8>),
    ) -> Tally {
        rustix::thread::set_current_timer_slack(std::num::NonZero::new(1)).unwrap();
        let (started, first_stream) = (Instant::now(), self.next_stream);
        let (mut due_at, mut tally, mut body) =
            (Vec::with_capacity(calls), Tally::default(), Vec::new());
        while tally.calls() < calls {
            let (now, mut wait) = (started.elapsed(), None);
            while due_at.len() < calls && self.window > 1024 {
                let (sent, in_flight) = (due_at.len(), due_at.len() - tally.calls());
                let due = match pace {
                    Pace::Closed(most) if in_flight >= most => break,
                    Pace::Closed(_) => now,
                    // Servers may refuse more streams. The calls that wait here still count as late.
                    Pace::Open(_) if in_flight >= 200 => break,
                    Pace::Open(rate) => Duration::from_secs_f64(sent as f64 / rate),
                };
                if due > now {
                    wait = Some(due);
                    break;
                }
                body.clear();
                message(sent, &mut body);
                self.send(&body);
                due_at.push(due);
            }
            self.exchange(|| wait.map(|due| due.saturating_sub(started.elapsed())));
            let now = started.elapsed();
            self.receive(&mut tally, |stream| {
                (now - due_at[(stream - first_stream) as usize / 2]).as_micros() as u32
            });
        }
        tally.took = started.elapsed();
        tally
    }

    fn send(&mut self, message: &[u8]) {
        let stream = self.next_stream;
        frame(
            &mut self.outgoing,
            HEADERS,
            END_HEADERS,
            stream,
            &[&self.headers[usize::from(stream > 1)]],
        );
        frame(
            &mut self.outgoing,
            DATA,
            END_STREAM,
            stream,
            &[&[0], &(message.len() as u32).to_be_bytes(), message],
        );
        (self.next_stream, self.window) = (stream + 2, self.window - 5 - message.len() as i64);
    }

    /// Writes what is queued, then reads what comes within `wait`.
    fn exchange(&mut self, wait: impl Fn() -> Option<Duration>) {
        self.write();
        let events =
            if self.outgoing.is_empty() { PollFlags::IN } else { PollFlags::IN | PollFlags::OUT };
        let timeout = Timespec::try_from(wait().unwrap_or(Duration::from_secs(60))).unwrap();
        if poll(&mut [PollFd::new(&self.socket, events)], Some(&timeout)).unwrap_or(1) > 0 {
            self.read();
        } else {
            assert!(wait().is_some(), "the server has stopped answering");
        }
    }

    fn write(&mut self) {
        if !self.outgoing.is_empty() {
            self.outgoing.drain(..moved(self.socket.write(&self.outgoing)));
        }
    }

    fn read(&mut self) {
        self.filled += moved(self.socket.read(&mut self.incoming[self.filled..]));
    }

    fn receive(&mut self, tally: &mut Tally, latency: impl Fn(u32) -> u32) {
        let mut rest = &self.incoming[..self.filled];
        while let Some((&[a, b, c, kind, flags, s0, s1, s2, s3], after)) = rest.split_first_chunk()
            && let Some((payload, after)) =
                after.split_at_checked(u32::from_be_bytes([0, a, b, c]) as usize)
        {
            let stream = u32::from_be_bytes([s0, s1, s2, s3]);
            match kind {
                DATA if payload.len() > 5 => {
                    // Nearly every encoder puts the code first.
                    let code = if payload[5] == 0x08 {
                        payload[6].into()
                    } else {
                        RateLimitResponse::decode(&payload[5..]).unwrap().overall_code
                    };
                    tally.admitted += usize::from(code == Code::Ok as i32);
                    tally.refused += usize::from(code == Code::OverLimit as i32);
                }
                HEADERS if flags & END_STREAM != 0 => tally.latencies.push(latency(stream)),
                RST_STREAM if payload != [0; 4] => tally.latencies.push(latency(stream)),
                SETTINGS if flags & ACK == 0 => frame(&mut self.outgoing, SETTINGS, ACK, 0, &[]),
                PING if flags & ACK == 0 => frame(&mut self.outgoing, PING, ACK, 0, &[payload]),
                WINDOW_UPDATE if stream == 0 => {
                    self.window += i64::from(u32::from_be_bytes(payload.try_into().unwrap()))
                }
                GOAWAY => panic!("the server sent GOAWAY: {}", payload.escape_ascii()),
                _ => {}
            }
            rest = after;
        }
        let start = self.filled - rest.len();
        self.incoming.copy_within(start..self.filled, 0);
        self.filled -= start;
    }
}

fn moved(result: std::io::Result<usize>) -> usize {
    match result {
        Ok(0) => panic!("the server closed the connection"),
        Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
        result => result.unwrap(),
    }
}

/// Makes a call at each of `times`, each on a connection picked at random. Returns the answers, timed
/// from when each call was due, and how late each was sent.
pub fn run_at(
    generators: &mut [Generator],
    times: &[Duration],
    mut message: impl FnMut(&mut Vec<u8>),
) -> (Tally, Tally) {
    rustix::thread::set_current_timer_slack(std::num::NonZero::new(1)).unwrap();
    let (started, mut due_at, mut body) = (Instant::now(), HashMap::new(), Vec::new());
    let (mut tally, mut lateness) = (Tally::default(), Tally::default());
    while tally.calls() < times.len() {
        while let Some(&due) = times.get(lateness.calls()).filter(|&&due| due <= started.elapsed())
        {
            let number = fastrand::usize(..generators.len());
            let generator = &mut generators[number];
            due_at.insert((number, generator.next_stream), due);
            body.clear();
            message(&mut body);
            generator.send(&body);
            generator.write();
            lateness.latencies.push((started.elapsed() - due).as_micros() as u32);
        }
        let next = times.get(lateness.calls());
        let wait =
            next.map_or(Duration::from_secs(60), |due| due.saturating_sub(started.elapsed()));
        let mut sockets: Vec<_> =
            generators.iter().map(|own| PollFd::new(&own.socket, PollFlags::IN)).collect();
        let ready = poll(&mut sockets, Some(&Timespec::try_from(wait).unwrap())).unwrap_or(1);
        assert!(ready > 0 || next.is_some(), "the server has stopped answering");
        let ready: Vec<usize> =
            (0..sockets.len()).filter(|&at| !sockets[at].revents().is_empty()).collect();
        for number in ready {
            let generator = &mut generators[number];
            generator.read();
            let now = started.elapsed();
            generator
                .receive(&mut tally, |stream| (now - due_at[&(number, stream)]).as_micros() as u32);
            generator.write();
        }
    }
    (tally, lateness)
}

/// Writes a request in the domain `d`, with one descriptor of one entry for each pair.
pub fn write_request(out: &mut Vec<u8>, descriptors: &[(&str, u64)]) {
    out.extend(b"\x0A\x01d");
    for (key, value) in descriptors {
        let entry = key.len() as u8 + 20;
        out.extend([0x12, entry + 2, 0x0A, entry, 0x0A, key.len() as u8]);
        out.extend(key.as_bytes());
        out.extend([0x12, 16]);
        out.extend(digits(*value));
    }
}

fn digits(value: u64) -> impl Iterator<Item = u8> {
    (0..16).map(move |digit| b"0123456789abcdef"[(value >> (4 * digit)) as usize & 15])
}

/// The value that `write_request` sends for a number.
pub fn value_of(number: u64) -> String {
    digits(number).map(char::from).collect()
}
