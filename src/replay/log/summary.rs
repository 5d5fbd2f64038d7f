//! How a log was read, and whether that can be trusted.

use std::fmt;

use anyhow::{Result, bail, ensure};
use serde::Serialize;

/// Figures are not given if more than one request in so many is lost, or replayed late.
const LOST_ONE_IN: u64 = 20;
const LATE_ONE_IN: u64 = 100;
/// So many can be lost in any log, as its first and last lines may be cut off.
const FEW: u64 = 2;

#[derive(Clone, Default, Serialize)]
pub struct Summary {
    pub requests: u64,
    pub formats: Vec<Format>,
    pub unreadable: u64,
    pub first_unreadable: Option<Unreadable>,
    /// Those of the unreadable lines that look like requests, and the first of them.
    #[serde(skip)]
    pub(super) lost: (u64, Option<Unreadable>),
    /// Requests that lacked a field of every descriptor. As in Envoy, they pass.
    pub without_descriptors: u64,
    /// Requests too far out of order, which were replayed late.
    pub late: u64,
    /// Whether some times had no zone.
    pub taken_as_utc: bool,
    #[serde(serialize_with = "rfc_3339")]
    pub from: i64,
    #[serde(serialize_with = "rfc_3339")]
    pub to: i64,
}

/// The lines that were read in one way.
#[derive(Clone, Serialize)]
pub struct Format {
    pub name: &'static str,
    /// Outermost first.
    pub wrappers: Vec<&'static str>,
    pub lines: u64,
    /// The fields that were taken from the first of them, each with where from if it has another name there.
    pub fields: Vec<(String, Option<String>)>,
}

#[derive(Clone, Serialize)]
pub struct Unreadable {
    #[serde(skip)]
    pub file: String,
    pub line: u64,
    pub cause: String,
    pub text: String,
}

fn show_time(micros: i64) -> String {
    jiff::Timestamp::from_microsecond(micros).unwrap_or_default().to_string()
}

fn rfc_3339<S: serde::Serializer>(micros: &i64, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_str(&show_time(*micros))
}

impl Summary {
    /// `first_late` is where the first request stands that came too late.
    pub(super) fn check(&self, first_late: Option<String>) -> Result<()> {
        if let (lost, Some(first)) = &self.lost
            && (self.requests == 0 || *lost > FEW && *lost > self.requests / LOST_ONE_IN)
        {
            bail!(
                "{lost} of {} requests cannot be read, so any figure would be wrong. The first is {first:#}",
                lost + self.requests
            );
        } else if let Some(first) = self.first_unreadable.as_ref().filter(|_| self.requests == 0) {
            bail!("no line can be read. The first is {first:#}");
        }
        ensure!(self.requests > 0, "the log is empty");
        if let Some(place) = first_late.filter(|_| self.late > self.requests / LATE_ONE_IN) {
            bail!(
                "time goes back at {place}, and {} of {} requests are too far out of order. If logs were \
                 joined with cat, give each as a file of its own; or add --sort",
                self.late,
                self.requests
            );
        }
        Ok(())
    }
}

/// With `#`, it shows the line itself, which may hold a secret.
impl fmt::Display for Unreadable {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "line {} of {}, {}", self.line, self.file, self.cause)?;
        if f.alternate() { write!(f, ":\n  {}", self.text) } else { Ok(()) }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}", self.name)?;
        if !self.wrappers.is_empty() {
            write!(f, ", behind {}", self.wrappers.join(" and "))?;
        }
        let field = |(name, origin): &(String, Option<String>)| match origin {
            Some(origin) => format!("{name} (from {origin})"),
            None => name.clone(),
        };
        let fields: Vec<_> = self.fields.iter().map(field).collect();
        write!(f, ": {}. Fields taken: {}", self.lines, fields.join(", "))
    }
}

/// `#` is passed on to the first unreadable line.
impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(
            f,
            "Requests: {}, from {} to {}",
            self.requests,
            show_time(self.from),
            show_time(self.to)
        )?;
        for format in &self.formats {
            writeln!(f, "Lines in the format {format}")?;
        }
        write!(f, "Lines not understood: {}", self.unreadable)?;
        if let Some(first) = self.lost.1.as_ref().or(self.first_unreadable.as_ref()) {
            write!(f, ", of which {} look like requests. One is ", self.lost.0)?;
            first.fmt(f)?;
        }
        writeln!(f)?;
        if self.taken_as_utc {
            writeln!(f, "Times without a zone were taken as UTC")?;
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
