//! `--line-format`: a format string of Envoy or of nginx, turned into a regex.

use std::sync::LazyLock;

use anyhow::{Context, Result, ensure};
use regex::bytes::{Regex, RegexBuilder};

use super::formats::{Fields, add_request};

/// weir's name for a variable, an operator or a header, where it has one. Earlier ones are preferred.
const NAMES: [(&str, &[&str]); 9] = [
    ("time", &["start_time", "start_time_local", "msec", "time_iso8601", "time_local"]),
    (
        "remote_address",
        &[
            "downstream_remote_address",
            "downstream_remote_address_without_port",
            "remote_addr",
            "downstream_direct_remote_address",
            "downstream_direct_remote_address_without_port",
            "x_forwarded_for",
        ],
    ),
    ("method", &[":method", "request_method"]),
    ("path", &["x_envoy_original_path", ":path", "request_uri", "uri"]),
    ("protocol", &["server_protocol"]),
    ("status", &["response_code"]),
    ("authority", &[":authority", "host", "server_name"]),
    ("user", &["remote_user"]),
    ("request_id", &["x_request_id", "req_id"]),
];

#[expect(clippy::expect_used, reason = "the regex is a constant")]
static PLACEHOLDER: LazyLock<regex::Regex> = LazyLock::new(|| {
    regex::Regex::new(r"%%|%(?<operator>[A-Z][A-Z0-9_]+)(?:\((?<argument>.*?)\))?(?::\d+)?%|\$\{(?<braced>\w+)\}|\$(?<variable>\w+)")
        .expect("valid")
});

pub struct Pattern {
    regex: Regex,
    /// Each name with the number of its group.
    groups: Vec<(String, usize)>,
    /// That of `%START_TIME(...)%`, as jiff takes it.
    pub time_format: Option<String>,
}

/// Takes the strings out of a whole `log_format` directive, and a line feed off the end.
fn unwrap(format: &str) -> String {
    let is_directive =
        format.trim_start().starts_with("log_format") || format.trim_start().starts_with('\'');
    let format: String =
        if is_directive { format.split('\'').skip(1).step_by(2).collect() } else { format.into() };
    format.replace("\\t", "\t").trim().trim_end_matches("\\n").into()
}

/// The regex for a value with this name, which `end` follows. The last one ends where the one before did.
fn shape_of(name: &str, end: Option<char>) -> String {
    let list = r"\S*?(?:(?:,| :) \S+?)*";
    match (name, end) {
        ("time_local", _) => r"\d\d/\w{3}/\d{4}[\d:]{9} [-+]\d{4}".into(),
        ("status" | "response_code", _) => r"\d+|-".into(),
        ("remote_addr", _) => r"[[:xdigit:]]*[.:][[:xdigit:].:]+|unix:|-".into(),
        // Envoy does not escape quotes.
        (_, Some('"')) => r#"(?:[^"\\]|\\.|"[^ ,}])*?"#.into(),
        ("request", Some(' ')) => r"\S+ \S+ \S+|-".into(),
        ("user_agent" | "start_time", Some(' ')) => r#"[^"]*?"#.into(),
        (_, Some(' ')) => list.into(),
        (_, Some(end)) if end.is_ascii() && end != ':' => format!(r"[^\x{:02X}]*", end as u8),
        _ => ".*?".into(),
    }
}

impl Pattern {
    pub fn new(format: &str) -> Result<Self> {
        let format = unwrap(format);
        let found: Vec<_> = PLACEHOLDER.captures_iter(&format).collect();
        let (mut regex, mut names, mut time_format, mut end) =
            ("^".to_owned(), Vec::new(), None, 0);
        for (index, placeholder) in found.iter().enumerate() {
            let (whole, part) =
                (placeholder.get_match(), |name| Some(placeholder.name(name)?.as_str()));
            let before = &format[end..whole.start()];
            regex += &regex::escape(before);
            end = whole.end();
            let name = match (part("operator"), part("argument")) {
                (Some("REQ" | "REQUEST_HEADER" | "REQ_WITHOUT_QUERY"), Some(headers)) => {
                    headers.split('?').next()
                }
                (Some(operator), argument) => {
                    let own = argument.filter(|_| operator.starts_with("START_TIME")).map(for_jiff);
                    time_format = time_format.or(own);
                    Some(operator)
                }
                (None, _) => part("braced").or(part("variable")),
            };
            let Some(name) = name.map(|name| name.to_lowercase().replace('-', "_")) else {
                regex.push('%');
                continue;
            };
            let following = found.get(index + 1).map(|next| next.get_match());
            let next = &format[end..following.map_or(format.len(), |next| next.start())];
            let shape = match following.filter(|_| next.is_empty()).map(|next| next.as_str()) {
                Some(path) if path.ends_with("uri") || path.contains(":PATH") => "[^/]*".into(),
                Some("$is_args") => r"[^?\s]*?".into(),
                Some("$args" | "$query_string") => r"\??".into(),
                Some(other) => anyhow::bail!(
                    "nothing stands between {} and {other}, so they cannot be told apart",
                    whole.as_str()
                ),
                None => shape_of(
                    name.trim_start_matches("http_"),
                    next.chars().chain(before.chars().last()).next(),
                ),
            };
            regex += &format!("({shape})");
            names.push(name);
        }
        regex += &(regex::escape(&format[end..]) + "$");
        ensure!(
            !names.is_empty(),
            "it has no field, such as $remote_addr or %START_TIME%; in a shell, put it in single quotes"
        );
        let groups = groups_of(&names);
        ensure!(
            groups.iter().any(|(name, _)| name == "time"),
            "it has no time: %START_TIME%, $time_local, $time_iso8601 or $msec"
        );
        let regex =
            RegexBuilder::new(&regex).unicode(false).build().ok().context("it is too long")?;
        Ok(Self { regex, groups, time_format })
    }

    pub fn read<'a>(&'a self, line: &'a [u8]) -> Option<Fields<'a>> {
        let (found, mut fields) = (self.regex.captures(line)?, Fields::new());
        for (name, group) in &self.groups {
            fields.push((name, found.get(*group)?.as_bytes()));
            if name == "request" {
                add_request(&mut fields, found.get(*group)?.as_bytes());
            }
        }
        Some(fields)
    }
}

/// Each value goes by weir's name, by its own, and by that of its header.
fn groups_of(names: &[String]) -> Vec<(String, usize)> {
    let mut own: Vec<(String, usize)> = names.iter().cloned().zip(1..).collect();
    own.extend(
        names
            .iter()
            .zip(1..)
            .filter_map(|(name, group)| Some((name.strip_prefix("http_")?.into(), group))),
    );
    let group_of = |name: &&str| own.iter().find(|(own, _)| own == name).map(|(_, group)| *group);
    let usual = NAMES.iter().flat_map(|(usual, names)| {
        names.iter().filter_map(group_of).map(|group| (usual.to_string(), group))
    });
    usual.collect::<Vec<_>>().into_iter().chain(own).collect()
}

/// Envoy has its own ways to write parts of a second.
fn for_jiff(format: &str) -> String {
    let digits = ('1'..='9').chain(['*']);
    digits.fold(format.replace("%Ez", "%:z"), |format, digits| {
        format.replace(&format!("%{digits}f"), "%f").replace(&format!("%E{digits}S"), "%S%.f")
    })
}
