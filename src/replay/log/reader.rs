//! From lines to requests: takes off their wrappers, builds their descriptors, and keeps count.

use std::{borrow::Cow, net::SocketAddr};

use anyhow::{Result, bail};
use bytes::Bytes;
use smallvec::SmallVec;

use super::{
    Log, Origin,
    input::LONGEST_LINE,
    json,
    line::{Line, is_of_a_client},
    requests,
    summary::{Format, Summary, Unreadable},
    time::Clock,
    words::is_address,
    wrappers::{self, Wrapper},
};
use crate::rules::{Descriptor, Entry, Request, printable};

/// Such as kubectl's prefix, its timestamp and syslog's words.
const MOST_WRAPPERS: usize = 3;
/// Further ways to read a line are counted with the last.
const MOST_FORMATS: usize = 16;
/// An earlier time in an access log is some other number, such as a duration.
const YEAR_1990: i64 = 631_152_000_000_000;

/// Why a line is not read.
struct Refusal {
    cause: String,
    /// False if it is known to be no request. Else its text decides.
    may_be_a_request: bool,
}

impl<T: Into<String>> From<T> for Refusal {
    fn from(cause: T) -> Self {
        Self { cause: cause.into(), may_be_a_request: true }
    }
}

fn no_request(cause: &str) -> Refusal {
    Refusal { cause: cause.into(), may_be_a_request: false }
}

fn names_a_method(text: &[u8]) -> bool {
    let mut words = text.split(|byte| !byte.is_ascii_alphanumeric());
    words.any(|word| matches!(word, b"GET" | b"POST" | b"PUT" | b"PATCH" | b"DELETE" | b"HEAD"))
}

fn has_an_address_and_a_path(text: &[u8]) -> bool {
    let words = || text.split(|byte| b" \t|,;=\"".contains(byte));
    words().any(|word| word.starts_with(b"/")) && words().any(is_address)
}

pub struct Reader<'a> {
    log: &'a Log,
    clock: Clock,
    pub summary: Summary,
    /// The fields that descriptors need and no line has had yet.
    unseen: Vec<&'a str>,
    /// The fields of the first line of an access log.
    example: Option<Vec<String>>,
    /// Those of the line at hand.
    wrappers: SmallVec<[Wrapper; MOST_WRAPPERS]>,
    /// The start of a line that a runtime has cut into parts, for standard output and for errors.
    parts: [Vec<u8>; 2],
}

impl<'a> Reader<'a> {
    pub fn new(log: &'a Log) -> Self {
        let clock =
            Clock::new(log.pattern.as_ref().and_then(|pattern| pattern.time_format.clone()));
        let (summary, example, wrappers, parts) = Default::default();
        Self { log, clock, summary, unseen: log.fields().collect(), example, wrappers, parts }
    }

    /// Whether the last request came from a log that may hold one container after another.
    pub fn has_containers(&self) -> bool {
        self.wrappers.iter().any(|wrapper| wrapper.names_a_container())
    }

    /// The time and the request of the line with that number in `file`, if it has one.
    pub fn read(&mut self, line: &[u8], file: &str, number: u64) -> Option<(i64, Request)> {
        let text = line.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(line).trim_ascii_start();
        self.wrappers.clear();
        let read = match text {
            _ if line.len() >= LONGEST_LINE => Err("longer than 1 MiB".into()),
            [0x1B, ..] => self.unwrap(&wrappers::without_colours(text)),
            _ => self.unwrap(text),
        };
        let Refusal { cause, may_be_a_request } = match read {
            Ok(request) => return request,
            Err(refusal) => refusal,
        };
        let has = |sign: &[u8]| memchr::memmem::find(text, sign).is_some();
        // nginx names the request in its warnings.
        let tells_of_a_request =
            (has(b" HTTP/") || names_a_method(text) || has_an_address_and_a_path(text))
                && !has(b", request: ");
        let is_lost = may_be_a_request
            && (tells_of_a_request
                || has(b"{\"") && cause.contains("JSON")
                || cause.contains("valid"));
        let unreadable = || Unreadable {
            file: file.into(),
            line: number,
            cause: cause.clone(),
            text: printable(text.trim_ascii_end()),
        };
        self.summary.unreadable += 1;
        self.summary.first_unreadable.get_or_insert_with(unreadable);
        if is_lost {
            self.summary.lost.0 += 1;
            self.summary.lost.1.get_or_insert_with(unreadable);
        }
        None
    }

    /// `None` for an empty line, and for a part of one.
    fn unwrap(&mut self, text: &[u8]) -> Result<Option<(i64, Request)>, Refusal> {
        let text =
            text.strip_suffix(b"\n").map_or(text, |text| text.strip_suffix(b"\r").unwrap_or(text));
        let has_room = self.wrappers.len() < MOST_WRAPPERS;
        if let Some(inner) = wrappers::certain(text).filter(|_| has_room) {
            self.wrappers.push(inner.wrapper);
            let start = &mut self.parts[usize::from(inner.is_stderr)];
            if start.is_empty() && !inner.is_part {
                return self.unwrap(&inner.text);
            }
            start.extend_from_slice(&inner.text);
            if inner.is_part && start.len() < LONGEST_LINE {
                return Ok(None);
            }
            let whole = std::mem::take(start);
            return self.unwrap(&whole);
        }
        let text = text.trim_ascii();
        if text.is_empty() {
            return Ok(None);
        }
        let mut refusal = match self.request(text) {
            Err(refusal) if has_room => refusal,
            read => return read.map(Some),
        };
        if text.starts_with(b"{")
            && let mended = json::mend(text)
            && mended != text
        {
            return if wrappers::certain(&mended).is_some() {
                self.unwrap(&mended)
            } else {
                self.request(&mended).map(Some)
            };
        }
        let outer = self.wrappers.len();
        for inner in wrappers::possible(text) {
            self.wrappers.push(inner.wrapper);
            match self.unwrap(&inner.text) {
                Ok(Some(request)) => return Ok(Some(request)),
                Err(inner) if !inner.may_be_a_request => refusal = inner,
                _ => {}
            }
            self.wrappers.truncate(outer);
        }
        Err(refusal)
    }

    fn request(&mut self, text: &[u8]) -> Result<(i64, Request), Refusal> {
        // Lines that end in a bare carriage return would be read as one.
        if memchr::memchr(b'\r', text).is_some() {
            return Err("broken by a carriage return; end lines with a line feed".into());
        }
        let line = Line::parse(text, self.log.pattern.as_ref())?;
        let (format, logged) = match &line {
            Line::Json(object) if is_caddys_message(object) => {
                return Err(no_request("a message of Caddy's"));
            }
            Line::Json(object) => match requests::read(object)
                .map_err(|cause| format!("not a valid request: {cause}"))?
            {
                Some(request) => ("JSON of RLS requests", Some(request)),
                None => ("JSON", None),
            },
            Line::Text("Envoy" | "Istio", _) if line.get("method").is_none() => {
                return Err(no_request("a connection without HTTP"));
            }
            Line::Text(format, _) => (*format, None),
        };
        let is_access_log = logged.is_none();
        let request = logged.unwrap_or_else(|| self.build(&line));
        if is_access_log
            && request.descriptors.is_empty()
            && ["method", "path", "status"].iter().all(|name| line.get(name).is_none())
        {
            self.example.get_or_insert_with(|| line.names());
            let cause = "without any field of a request".into();
            return Err(Refusal { cause, may_be_a_request: names_a_method(text) });
        }
        let time = line.get("time").ok_or("without a valid time")?;
        let time = self
            .clock
            .read(&time)
            .filter(|micros| !is_access_log || *micros >= YEAR_1990)
            .ok_or_else(|| format!("without a valid time in `{}`", printable(&time)))?;
        if is_access_log && !self.unseen.is_empty() {
            self.unseen.retain(|name| line.get(name).is_none());
            if self.summary.requests == 0 || self.example.is_none() {
                self.example = Some(line.names());
            }
        }
        self.count(format, &line, is_access_log);
        self.summary.without_descriptors += u64::from(request.descriptors.is_empty());
        Ok((time, request))
    }

    fn build(&self, line: &Line) -> Request {
        let entry = |(key, origin): &(Bytes, Origin)| {
            let value = match origin {
                Origin::Field(name) => {
                    Bytes::copy_from_slice(&without_port(key, name, line.get(name)?))
                }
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
        Request { domain: String::new(), descriptors, hits: 0 }
    }

    fn count(&mut self, name: &'static str, line: &Line, is_access_log: bool) {
        let (formats, wrappers) =
            (&mut self.summary.formats, || self.wrappers.iter().map(|wrapper| wrapper.name()));
        let known = formats.iter().position(|format| {
            format.name == name && format.wrappers.iter().copied().eq(wrappers())
        });
        if known.is_none() && formats.len() < MOST_FORMATS {
            let mut fields: Vec<&str> =
                if is_access_log { self.log.fields().collect() } else { vec!["descriptors"] };
            fields.sort_unstable();
            fields.dedup();
            let fields = ["time"]
                .into_iter()
                .chain(fields)
                .map(|name| (printable(name), line.origin_of(name)));
            formats.push(Format {
                name,
                wrappers: wrappers().collect(),
                lines: 0,
                fields: fields.collect(),
            });
        }
        let last = formats.len() - 1;
        formats[known.unwrap_or(last)].lines += 1;
        self.summary.requests += 1;
    }

    pub fn finish(self, first_late: Option<String>) -> Result<Summary> {
        let has_access_log =
            self.summary.formats.iter().any(|format| format.name != "JSON of RLS requests");
        if let (Some(field), Some(example)) = (self.unseen.first(), self.example)
            && (has_access_log || self.summary.requests + self.summary.lost.0 == 0)
        {
            bail!(
                "no line has a value for `{field}`; give a --line-format, or choose fields with --descriptor from: {}",
                example.join(", ")
            );
        }
        self.summary.check(first_late)?;
        Ok(Summary { taken_as_utc: self.clock.has_assumed_utc, ..self.summary })
    }
}

/// Caddy writes a request that failed twice: as an error, and in its access log.
fn is_caddys_message(object: &json::Object) -> bool {
    let logger = object.text("logger").unwrap_or_default();
    logger.starts_with(b"http.") && !logger.starts_with(b"http.log.access")
}

/// With its port, each connection of a client would be a key of its own.
fn without_port<'a>(key: &[u8], field: &str, value: Cow<'a, [u8]>) -> Cow<'a, [u8]> {
    if field == "remote_address" || !(key == b"remote_address" || is_of_a_client(field)) {
        return value;
    }
    let address = str::from_utf8(&value).ok().and_then(|text| text.parse::<SocketAddr>().ok());
    address.map_or(value, |address| address.ip().to_string().into_bytes().into())
}
