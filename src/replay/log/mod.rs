//! From a log to requests in order of time.

#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod input;
mod line;
mod order;
mod requests;
mod time;

use anyhow::{Result, bail, ensure};
use bytes::Bytes;
pub use input::Input;
use line::Line;
use serde::Serialize;

use crate::rules::{Descriptor, Entry, Request};

/// Where the value of a descriptor's entry comes from.
pub enum Origin {
    Field(String),
    Constant(Bytes),
}

pub struct Log {
    pub input: Input,
    /// For lines that name none. An error is raised only if one needs it.
    pub domain: Result<String, String>,
    /// The keys and origins of the descriptors that each line of an access log gives.
    pub descriptors: Vec<Vec<(Bytes, Origin)>>,
}

#[derive(Default, Serialize)]
pub struct Summary {
    pub requests: u64,
    pub unreadable: u64,
    pub first_unreadable: Option<Unreadable>,
    /// Requests that lacked a field of every descriptor. As in Envoy, they pass.
    pub without_descriptors: u64,
    /// Requests too far out of order, which were replayed late.
    pub late: u64,
    #[serde(serialize_with = "rfc_3339")]
    pub from: i64,
    #[serde(serialize_with = "rfc_3339")]
    pub to: i64,
}

#[derive(Serialize)]
pub struct Unreadable {
    pub line: u64,
    pub cause: String,
    pub text: String,
}

pub fn show_time(micros: i64) -> String {
    jiff::Timestamp::from_microsecond(micros).unwrap_or_default().to_string()
}

fn rfc_3339<S: serde::Serializer>(micros: &i64, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_str(&show_time(*micros))
}

impl std::fmt::Display for Summary {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        writeln!(
            f,
            "Requests: {}, from {} to {}",
            self.requests,
            show_time(self.from),
            show_time(self.to)
        )?;
        if let Some(Unreadable { line, cause, text }) = &self.first_unreadable {
            writeln!(
                f,
                "Unreadable lines: {}. The first is line {line}, {cause}:\n  {text}",
                self.unreadable
            )?;
        }
        let notes = [
            ("Requests with no descriptor, which pass", self.without_descriptors),
            ("Requests too far out of order, replayed late", self.late),
        ];
        notes
            .iter()
            .filter(|(_, count)| *count > 0)
            .try_for_each(|(note, count)| writeln!(f, "{note}: {count}"))
    }
}

/// What one pass over the log has seen of the descriptors' fields.
struct Builder<'a> {
    log: &'a Log,
    clock: time::Clock,
    /// The fields that no line has had yet.
    unseen: Vec<&'a str>,
    /// The fields of the first line of an access log.
    example: Option<Vec<String>>,
}

impl Log {
    /// Shows `visit` each request and its time, in microseconds.
    pub fn replay(&self, mut visit: impl FnMut(i64, &Request)) -> Result<Summary> {
        const BATCH: usize = 1024;
        // Reading takes as long as deciding, so it has a thread of its own.
        let (sender, batches) = std::sync::mpsc::sync_channel(8);
        let read = move || {
            let mut batch = Vec::with_capacity(BATCH);
            let summary = self.read(|time, request| {
                batch.push((time, request));
                if batch.len() == BATCH {
                    _ = sender.send(std::mem::replace(&mut batch, Vec::with_capacity(BATCH)));
                }
            });
            _ = sender.send(batch);
            summary
        };
        std::thread::scope(|scope| {
            let reader = scope.spawn(read);
            batches.into_iter().flatten().for_each(|(time, request)| visit(time, &request));
            reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    fn read(&self, mut visit: impl FnMut(i64, Request)) -> Result<Summary> {
        let fields = self.descriptors.iter().flatten().filter_map(|(_, origin)| match origin {
            Origin::Field(name) => Some(name.as_str()),
            Origin::Constant(_) => None,
        });
        let mut builder = Builder {
            log: self,
            clock: Default::default(),
            unseen: fields.collect(),
            example: None,
        };
        let (mut summary, mut order, mut number) = (Summary::default(), order::Order::new(), 0);
        let mut span = None;
        let mut release = |time, request: Request| {
            span.get_or_insert((time, time)).1 = time;
            visit(time, request);
        };
        self.input.lines(|line| {
            number += 1;
            let text = line.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(line).trim_ascii();
            match builder.request(text) {
                _ if text.is_empty() => {}
                Ok((time, mut request)) if line.len() < input::LONGEST_LINE => {
                    if request.domain.is_empty() {
                        request.domain = self.domain.clone().map_err(anyhow::Error::msg)?;
                    }
                    summary.requests += 1;
                    summary.without_descriptors += u64::from(request.descriptors.is_empty());
                    order.push(time, request, &mut release);
                }
                unreadable => {
                    summary.unreadable += 1;
                    let cause = unreadable.err().filter(|_| line.len() < input::LONGEST_LINE);
                    let cause = cause.unwrap_or_else(|| "longer than 1 MiB".into());
                    summary.first_unreadable.get_or_insert_with(|| Unreadable {
                        line: number,
                        cause,
                        text: crate::rules::printable(text),
                    });
                }
            }
            Ok(())
        })?;
        order.release_until(i64::MAX, &mut release);

        let name = &self.input.name;
        if let Some(Unreadable { line, cause, text }) =
            summary.first_unreadable.as_ref().filter(|_| summary.requests == 0)
        {
            bail!("no line of {name} can be read; line {line} is {cause}:\n  {text}");
        }
        ensure!(summary.requests > 0, "{name} is empty");
        if let (Some(field), Some(example)) = (builder.unseen.first(), builder.example) {
            bail!(
                "no line of {name} has a value for `{field}`; choose fields with --descriptor from: {}",
                example.join(", ")
            );
        }
        (summary.from, summary.to) = span.unwrap_or_default();
        Ok(Summary { late: order.late, ..summary })
    }
}

impl Builder<'_> {
    fn request(&mut self, text: &[u8]) -> Result<(i64, Request), String> {
        // Lines that end in a bare carriage return would be read as one.
        if memchr::memchr(b'\r', text).is_some() {
            return Err("broken by a carriage return; end lines with a line feed".into());
        }
        let line = Line::parse(text)?;
        let time = line.get("time").ok_or("without a time")?;
        let time = self.clock.read(&time).ok_or_else(|| {
            format!("without a valid time in `{}`", crate::rules::printable(&time))
        })?;
        if let Line::Json(object) = &line
            && let Some(request) =
                requests::read(object).map_err(|cause| format!("not a valid request: {cause}"))?
        {
            return Ok((time, request));
        }
        self.example.get_or_insert_with(|| line.names());
        self.unseen.retain(|name| line.get(name).is_none());
        let entry = |(key, origin): &(Bytes, Origin)| {
            let value = match origin {
                Origin::Field(name) => Bytes::copy_from_slice(&line.get(name)?),
                Origin::Constant(value) => value.clone(),
            };
            Some(Entry { key: key.clone(), value })
        };
        let mut descriptors = Vec::with_capacity(self.log.descriptors.len());
        for template in &self.log.descriptors {
            let mut entries = Vec::with_capacity(template.len());
            entries.extend(template.iter().map_while(entry));
            if entries.len() == template.len() {
                descriptors.push(Descriptor { entries, ..Descriptor::default() });
            }
        }
        Ok((time, Request { domain: String::new(), descriptors, hits: 0 }))
    }
}
