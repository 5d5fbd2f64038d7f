//! One line of a log, as named fields. The format is told from the line itself.

use std::borrow::Cow;

use super::{
    formats::{self, Fields},
    json::{Object, is_same_name},
    pattern::Pattern,
    words::address,
};
use crate::rules::printable;

/// Where a JSON line may keep a field that text formats have a fixed place for. The first wins.
const JSON_NAMES: [(&str, &[&str]); 8] = [
    (
        "time",
        &[
            "StartUTC",
            "start_time",
            "time",
            "timestamp",
            "@timestamp",
            "ts",
            "time_iso8601",
            "time_local",
            "msec",
        ],
    ),
    (
        "remote_address",
        &[
            "remote_address",
            "downstream_remote_address",
            "downstream_remote_address_without_port",
            "remote_addr",
            "client_ip",
            "remote_ip",
            "ClientHost",
            "ClientAddr",
            "request.client_ip",
            "request.remote_ip",
            "request.remote_addr",
            "client.ip",
            "httpRequest.remoteIp",
            "x_forwarded_for",
        ],
    ),
    (
        "path",
        &["path", "x_envoy_origin_path", "request_uri", "RequestPath", "request.uri", "url.path"],
    ),
    (
        "method",
        &[
            "method",
            "request_method",
            "RequestMethod",
            "request.method",
            "httpRequest.requestMethod",
        ],
    ),
    ("status", &["status", "response_code", "DownstreamStatus", "httpRequest.status"]),
    (
        "user_agent",
        &[
            "user_agent",
            "http_user_agent",
            "request_User-Agent",
            "request.headers.User-Agent",
            "httpRequest.userAgent",
        ],
    ),
    ("authority", &["authority", ":authority", "host", "RequestHost", "request.host"]),
    ("user", &["user", "remote_user", "ClientUsername", "user_id"]),
];

pub enum Line<'a> {
    Text(&'static str, Fields<'a>),
    Json(Object<'a>),
}

fn is_present(value: &[u8]) -> bool {
    !matches!(value, [] | [b'-'])
}

fn json_names<'n>(name: &'n &'n str) -> &'n [&'n str] {
    JSON_NAMES
        .iter()
        .find(|(own, _)| own == name)
        .map_or(std::slice::from_ref(name), |(_, names)| names)
}

/// Whether a field of this name is known to hold a client's address.
pub fn is_of_a_client(name: &str) -> bool {
    json_names(&"remote_address").iter().any(|own| is_same_name(own, name))
}

impl<'a> Line<'a> {
    pub fn parse(line: &'a [u8], pattern: Option<&'a Pattern>) -> Result<Self, String> {
        match pattern {
            Some(pattern) => {
                let fields = pattern.read(line).ok_or("not in the --line-format")?;
                Ok(Self::Text("--line-format", fields))
            }
            None if line.starts_with(b"{") => Object::parse(line).map(Self::Json),
            None => {
                let (format, fields) = formats::read(line)
                    .ok_or("in no format that weir knows; give yours with --line-format")?;
                Ok(Self::Text(format, fields))
            }
        }
    }

    /// `None` where the line has nothing, or a dash.
    pub fn get(&self, name: &str) -> Option<Cow<'a, [u8]>> {
        let value = match self {
            Self::Text(_, fields) => fields
                .iter()
                .find(|(own, value)| is_same_name(own, name) && is_present(value))?
                .1
                .into(),
            Self::Json(object) => json_names(&name)
                .iter()
                .find_map(|name| object.text(name).filter(|value| is_present(value)))?,
        };
        Some(match (name, value) {
            ("remote_address", Cow::Borrowed(value)) => address(value).into(),
            ("remote_address", value) => address(&value).to_vec().into(),
            (_, value) => value,
        })
    }

    /// Where the value of a field is taken from, if that is not plain from its name.
    pub fn origin_of(&self, name: &str) -> Option<String> {
        let origin = match self {
            Self::Json(object) => *json_names(&name)
                .iter()
                .find(|name| object.text(name).is_some_and(|value| is_present(&value)))?,
            Self::Text(_, fields) => {
                let (_, value) =
                    fields.iter().find(|(own, value)| *own == name && is_present(value))?;
                fields.iter().rfind(|(_, other)| std::ptr::eq(*other, *value))?.0
            }
        };
        (origin != name).then(|| origin.into())
    }

    /// The fields that have a value.
    pub fn names(&self) -> Vec<String> {
        let mut names = match self {
            Self::Text(_, fields) => fields.iter().map(|(name, _)| name.to_string()).collect(),
            Self::Json(object) => object.paths(2),
        };
        names.sort_unstable();
        names.dedup();
        names.into_iter().filter(|name| self.get(name).is_some()).take(100).map(printable).collect()
    }
}
