//! Rule files, and the matching of descriptors against them.
//!
//! `files` finds and reads the sources, `yaml` parses each into a tree with line numbers, and
//! `build` turns those into [`Rules`], which never change: a reload swaps them whole.

mod ban;
mod build;
mod controller;
mod descriptor;
mod explain;
mod fallbacks;
mod fields;
pub mod files;
mod limit;
pub mod manifest;
mod metadata;
mod problem;
mod regexes;
mod resolve;
mod response;
mod spell;
#[cfg(test)]
pub mod tests;
mod text;
mod tickets;
mod tree;
mod values;
mod yaml;

use std::sync::{Arc, OnceLock};

pub use build::{Source, load};
use bytes::Bytes;
pub use controller::{Controller, Signal};
use foldhash::{HashMap, HashSet};
pub use problem::Report;
pub use resolve::Resolved;
pub use response::{Headers, Response};
pub use tree::matches;

use crate::{
    limiter::{Policy, Unit},
    telemetry::series::{Name, Series},
};

#[derive(Clone)]
pub struct Request {
    pub domain: String,
    pub descriptors: Vec<Descriptor>,
    /// For descriptors that name none; 0 means 1.
    pub hits: u32,
}

#[derive(Clone, Default)]
pub struct Descriptor {
    pub entries: Vec<Entry>,
    pub limit: Option<OwnLimit>,
    pub hits: Option<u64>,
    pub refund: bool,
}

impl Descriptor {
    /// The keys under which a ticket comes back.
    pub const RELEASE: &[u8] = b"weir_release";
    pub const SETTLE: &[u8] = b"weir_settle";

    /// The entry that brings a ticket back. Such a descriptor matches no rule.
    pub fn ticket(&self) -> Option<&Entry> {
        self.entries.iter().find(|entry| brings_a_ticket(&entry.key))
    }
}

fn brings_a_ticket(key: &[u8]) -> bool {
    key == Descriptor::RELEASE || key == Descriptor::SETTLE
}

/// Raw bytes: a value is whatever an end user put in a header.
#[derive(Clone, PartialEq)]
pub struct Entry {
    pub key: Bytes,
    pub value: Bytes,
}

/// A limit that the caller brings.
#[derive(Clone, Copy)]
pub struct OwnLimit {
    pub rate: u32,
    pub unit: Unit,
    pub multiplier: u32,
}

impl OwnLimit {
    /// `4/hour`, or `20/15minutes`.
    pub fn typed(self) -> String {
        match (self.multiplier, self.unit.name()) {
            (..=1, unit) => format!("{}/{unit}", self.rate),
            (count, unit) => format!("{}/{count}{unit}s", self.rate),
        }
    }
}

/// Settings that change what rule files mean.
#[derive(Clone, Default)]
pub struct Options {
    /// Several files may add to one domain.
    pub merge_domains: bool,
    /// A fixed window of months follows the calendar unless it says otherwise.
    pub calendar_months: bool,
    /// A fixed window with room is not charged for a refused request, unless it says otherwise.
    pub spare_passing_limits: bool,
    /// A fixed window that is over its limit counts no further, unless it has a `charge`. That is what
    /// envoyproxy/ratelimit's local cache comes to.
    pub local_cache: bool,
    /// Plain fixed windows count in envoyproxy/ratelimit's keys.
    pub adopt_counts: bool,
    /// The YAML of `--rule-defaults`.
    pub defaults: Option<Arc<str>>,
}

#[derive(Default)]
pub struct Rules {
    domains: HashMap<String, Domain>,
    /// Keys whose values are never shown. One `sensitive` covers the key wherever it appears.
    sensitive: HashSet<Box<[u8]>>,
    pub controllers: Vec<Controller>,
    options: Options,
}

pub struct Domain {
    pub name: Arc<str>,
    pub response: Response,
    keys: values::Keys,
    root: tree::Children,
    place: Place,
}

/// Where something was written.
#[derive(Clone)]
pub struct Place {
    pub file: Arc<str>,
    /// 0 in a source that has no lines.
    pub line: u32,
}

impl std::fmt::Display for Place {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.line {
            0 => f.write_str(&self.file),
            line => write!(f, "{}:{line}", self.file),
        }
    }
}

/// A descriptor of the rules at which matching can end.
pub struct Rule {
    pub policy: Policy,
    pub domain: Arc<str>,
    levels: Vec<Arc<Level>>,
    pub place: Place,
    /// Where its fields start in that line.
    pub column: u32,
    pub metadata: Option<prost_types::Struct>,
    /// Whether some level shows the request's own value in metrics.
    pub detailed: bool,
    detailed_metric: bool,
    /// What the numbers written in its limits are multiplied by.
    pub scale: f64,
    /// Its counters, once it has any.
    pub series: OnceLock<Arc<Series>>,
}

/// One step on the way to a rule.
struct Level {
    key: String,
    /// As it may be shown.
    value: Option<String>,
    value_to_metric: bool,
    shared: bool,
}

impl Level {
    fn pair(&self) -> (String, Option<String>) {
        (self.key.clone(), self.value.clone())
    }
}

impl Rule {
    pub fn name(&self) -> Name {
        Name {
            domain: self.domain.clone(),
            levels: self.levels.iter().map(|level| level.pair()).collect(),
        }
    }
}

/// The longest value that is shown whole.
const MOST_SHOWN: usize = 128;
const MOST_OF_A_DESCRIPTOR: usize = 2048;

/// Keeps the first so many bytes. A hash tells apart texts that differ only after those.
pub fn cut(mut text: String, most: usize) -> String {
    if text.len() > most {
        let hash = short_hash(text.as_bytes());
        text.truncate(text.floor_char_boundary(most));
        text.extend(["...", &hash]);
    }
    text
}

fn short_hash(value: &[u8]) -> String {
    format!("#{}", &blake3::hash(value).to_hex()[..8])
}

/// A control character, or one that turns the direction of the text after it.
fn is_unprintable(letter: char) -> bool {
    letter.is_control() || matches!(letter, '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
}

/// A value as text of a bounded length, with what is not printable spelled out.
pub fn printable(value: impl AsRef<[u8]>) -> String {
    let value = value.as_ref();
    let mut text = String::new();
    for chunk in value[..value.len().min(MOST_SHOWN)].utf8_chunks() {
        for letter in chunk.valid().chars() {
            if is_unprintable(letter) {
                text.extend(letter.escape_default())
            } else {
                text.push(letter)
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    if value.len() > MOST_SHOWN {
        text += &format!("...{}", short_hash(value));
    }
    text
}

impl Rules {
    pub fn domain(&self, name: &str) -> Option<&Domain> {
        self.domains.get(name)
    }

    /// By name.
    pub fn domains(&self) -> Vec<&Domain> {
        let mut domains: Vec<_> = self.domains.values().collect();
        domains.sort_by_key(|domain| &domain.name);
        domains
    }

    /// Every rule, by domain and then as written.
    pub fn all(&self) -> Vec<&Rule> {
        let mut rules = Vec::new();
        for domain in self.domains() {
            let start = rules.len();
            domain.root.collect(&mut rules);
            rules[start..].sort_by_key(|rule| (&rule.place.file, rule.place.line));
        }
        rules
    }

    /// Whether these rules hide the values of a key that `earlier` showed.
    pub fn hide_more_than(&self, earlier: &Self) -> bool {
        !self.sensitive.is_subset(&earlier.sensitive)
    }

    pub fn is_sensitive(&self, key: &[u8]) -> bool {
        self.sensitive.contains(key) || brings_a_ticket(key)
    }

    /// The value of `key`, fit for a log, a label or a page.
    pub fn show_value(&self, key: &[u8], value: &[u8]) -> String {
        if self.is_sensitive(key) { short_hash(value) } else { printable(value) }
    }

    /// A descriptor as `key=value,key=value`, fit for a log or a page.
    pub fn show(&self, entries: &[Entry]) -> String {
        let show = |Entry { key, value }: &Entry| {
            format!("{}={}", printable(key), self.show_value(key, value))
        };
        cut(entries.iter().map(show).collect::<Vec<_>>().join(","), MOST_OF_A_DESCRIPTOR)
    }

    /// A descriptor as it is typed, unless `show` would hide, cut or change any of it.
    pub fn typed(&self, entries: &[Entry]) -> Option<String> {
        let mut typed = String::new();
        for Entry { key, value } in entries {
            for (part, special, end) in [(key, r",\=", '='), (value, r",\#", ',')] {
                let fits = part.len() <= MOST_SHOWN && typed.len() < MOST_OF_A_DESCRIPTOR;
                let text = str::from_utf8(part).ok().filter(|_| fits && !self.is_sensitive(key))?;
                for letter in text.chars() {
                    typed.extend(special.contains(letter).then_some('\\'));
                    typed.push(Some(letter).filter(|&letter| !is_unprintable(letter))?);
                }
                typed.push(end);
            }
        }
        typed.pop().map(|_| typed)
    }

    /// Whether text from `show` has a value in the clear that these rules would hide.
    pub fn would_hide(&self, shown: &str) -> bool {
        let mut entries = shown.split(',').filter_map(|entry| entry.split_once('='));
        entries.any(|(key, value)| self.is_sensitive(key.as_bytes()) && !value.starts_with('#'))
    }
}
