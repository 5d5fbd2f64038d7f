//! One line of a log, as named fields. The format is told from the line itself.

use std::{borrow::Cow, fmt};

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

/// Where a JSON line may keep a field that text formats have a fixed place for. The first wins.
const JSON_NAMES: [(&str, &[&str]); 7] = [
    (
        "time",
        &["time", "start_time", "timestamp", "@timestamp", "ts", "time_iso8601", "time_local"],
    ),
    (
        "remote_address",
        &[
            "remote_address",
            "downstream_remote_address",
            "downstream_remote_address_without_port",
            "remote_addr",
            "client_ip",
            "x_forwarded_for",
        ],
    ),
    ("path", &["path", "x_envoy_origin_path", "request_uri"]),
    ("method", &["method", "request_method"]),
    ("status", &["status", "response_code"]),
    ("user_agent", &["user_agent", "http_user_agent"]),
    ("authority", &["authority", ":authority", "host"]),
];

pub enum Line<'a> {
    Text(Vec<(&'static str, &'a [u8])>),
    Json(Object<'a>),
}

impl<'a> Line<'a> {
    pub fn parse(line: &'a [u8]) -> Result<Self, String> {
        if line.starts_with(b"{") {
            let cause =
                |error: serde_json::Error| format!("not valid JSON at column {}", error.column());
            let line = str::from_utf8(line).map_err(|_| "JSON that is not UTF-8")?;
            return serde_json::from_str(line).map(Self::Json).map_err(cause);
        }
        let words = words(line);
        let fields = if line.starts_with(b"[") { envoy(&words) } else { combined(&words) };
        fields.map(Self::Text).ok_or_else(|| {
            "not in Envoy's default format, the combined format, or one JSON object".into()
        })
    }

    /// `None` where the line has nothing, or a dash.
    pub fn get(&self, name: &str) -> Option<Cow<'a, [u8]>> {
        let present = |value: &Cow<[u8]>| !matches!(**value, [] | [b'-']);
        let value = match self {
            Self::Text(fields) => fields
                .iter()
                .filter(|(own, _)| *own == name)
                .map(|(_, value)| Cow::from(*value))
                .find(present),
            Self::Json(object) => {
                let names = JSON_NAMES
                    .iter()
                    .find(|(own, _)| *own == name)
                    .map_or(std::slice::from_ref(&name), |(_, names)| names);
                names.iter().filter_map(|name| scalar(object.get(name)?)).find(present)
            }
        };
        value.map(|value| match (name, value) {
            ("remote_address", Cow::Borrowed(value)) => address(value).into(),
            ("remote_address", value) => address(&value).to_vec().into(),
            (_, value) => value,
        })
    }

    /// The fields that have a value.
    pub fn names(&self) -> Vec<String> {
        let mut names: Vec<&str> = match self {
            Self::Text(fields) => fields.iter().map(|(name, _)| *name).collect(),
            Self::Json(object) => object.0.iter().map(|(name, _)| &*name.0).collect(),
        };
        names.sort_unstable();
        names.dedup();
        names
            .into_iter()
            .filter(|name| self.get(name).is_some())
            .map(crate::rules::printable)
            .collect()
    }
}

/// The last address of a list, which is the one that the client cannot forge, without its port.
fn address(list: &[u8]) -> &[u8] {
    let last = list.rsplit(|&byte| byte == b',').next().unwrap_or(list).trim_ascii();
    let until = |text: &'_ [u8], end| memchr::memchr(end, text).unwrap_or(text.len());
    match last {
        [b'[', rest @ ..] => &rest[..until(rest, b']')],
        _ if memchr::memchr_iter(b':', last).count() == 1 => &last[..until(last, b':')],
        _ => last,
    }
}

/// A word, and the `[` or `"` that opened it, or a space.
type Word<'a> = (u8, &'a [u8]);

fn words(mut rest: &[u8]) -> Vec<Word<'_>> {
    let mut words = Vec::with_capacity(24);
    while let Some((&first, after)) = rest.split_first() {
        let (opener, body, end) = match first {
            b'[' if is_time(after) => (first, after, memchr::memchr(b']', after)),
            // Envoy does not escape quotes, so one ends a word only before a space.
            b'"' => {
                let closes = |&at: &usize| {
                    matches!(after.get(at + 1), None | Some(b' ' | b'\t'))
                        && !is_escaped(&after[..at])
                };
                (first, after, memchr::memchr_iter(b'"', after).find(closes))
            }
            _ => (b' ', rest, memchr::memchr2(b' ', b'\t', rest)),
        };
        let end = end.unwrap_or(body.len());
        words.push((opener, &body[..end]));
        rest = body.get(end + 1..).unwrap_or_default().trim_ascii_start();
    }
    words
}

/// Tells a time in brackets from an IPv6 address.
fn is_time(text: &[u8]) -> bool {
    matches!(text, [_, _, b'/', ..] | [_, _, _, _, b'-', ..])
}

fn is_escaped(before: &[u8]) -> bool {
    before.iter().rev().take_while(|&&byte| byte == b'\\').count() % 2 == 1
}

fn with_request<'a>(
    request: &'a [u8],
    more: &[(&'static str, &'a [u8])],
) -> Vec<(&'static str, &'a [u8])> {
    let mut fields = Vec::with_capacity(16);
    fields.extend_from_slice(more);
    fields.extend(
        ["method", "path", "protocol"].into_iter().zip(request.split(|&byte| byte == b' ')),
    );
    fields
}

/// Envoy's default format, and Istio's, which has three more words in the middle and six at the end.
fn envoy<'a>(words: &[Word<'a>]) -> Option<Vec<(&'static str, &'a [u8])>> {
    let [(b'[', time), (b'"', request), (_, status), _, rest @ ..] = words else { return None };
    let (rest, peer) = match rest {
        [_, _, (b'"', _), rest @ .., _, _, _, (_, peer), _, _] => (rest, *peer),
        _ => (rest, &b""[..]),
    };
    let [
        _,
        (_, sent),
        _,
        _,
        (b'"', forwarded),
        (_, agent),
        ..,
        (_, id),
        (_, authority),
        (b'"', upstream),
    ] = rest
    else {
        return None;
    };
    let fields = [
        ("time", *time),
        ("remote_address", peer),
        ("remote_address", forwarded),
        ("x_forwarded_for", forwarded),
        ("status", status),
        ("bytes_sent", sent),
        ("user_agent", agent),
        ("request_id", id),
        ("authority", authority),
        ("upstream_host", upstream),
    ];
    Some(with_request(request, &fields))
}

/// The combined format and the shorter common one, also behind a virtual host.
fn combined<'a>(words: &[Word<'a>]) -> Option<Vec<(&'static str, &'a [u8])>> {
    let at = words.iter().position(|(opener, _)| *opener == b'[')?;
    let (
        [before @ .., (_, address), _, (_, user)],
        [(_, time), (b'"', request), (_, status), (_, sent), rest @ ..],
    ) = words.split_at(at)
    else {
        return None;
    };
    let mut fields = with_request(
        request,
        &[
            ("time", time),
            ("remote_address", address),
            ("user", user),
            ("status", status),
            ("bytes_sent", sent),
        ],
    );
    fields.extend(before.last().map(|(_, host)| ("authority", *host)));
    fields.extend(
        ["referer", "user_agent", "x_forwarded_for"]
            .into_iter()
            .zip(rest.iter().map(|(_, word)| *word)),
    );
    Some(fields)
}

#[derive(serde::Deserialize)]
pub struct Text<'a>(#[serde(borrow)] pub Cow<'a, str>);

/// A JSON object whose values are parsed only when asked for.
pub struct Object<'a>(Vec<(Text<'a>, &'a RawValue)>);

impl<'a> Object<'a> {
    /// Case is ignored, and `-` is `_`.
    pub fn get(&self, name: &str) -> Option<&'a RawValue> {
        let plain = |byte: u8| if byte == b'-' { b'_' } else { byte.to_ascii_lowercase() };
        let same = |own: &str| {
            own.len() == name.len() && own.bytes().map(plain).eq(name.bytes().map(plain))
        };
        self.0.iter().find(|(own, _)| same(&own.0)).map(|(_, value)| *value)
    }
}

fn scalar(value: &RawValue) -> Option<Cow<'_, [u8]>> {
    match value.get().as_bytes() {
        [b'"', text @ .., b'"'] if !text.contains(&b'\\') => Some(text.into()),
        [b'"', ..] => {
            serde_json::from_str::<String>(value.get()).ok().map(|text| text.into_bytes().into())
        }
        [b'n' | b'[' | b'{', ..] => None,
        text => Some(text.into()),
    }
}

impl<'de> Deserialize<'de> for Object<'de> {
    fn deserialize<D: Deserializer<'de>>(json: D) -> Result<Self, D::Error> {
        json.deserialize_map(Self(Vec::with_capacity(24)))
    }
}

impl<'de> Visitor<'de> for Object<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'de>>(mut self, mut map: M) -> Result<Self, M::Error> {
        while let Some(entry) = map.next_entry()? {
            self.0.push(entry);
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_format_gives_the_same_fields() {
        for (line, address) in [
            (
                r#"192.0.2.1 - bob [02/Mar/2026:00:00:01 +0000] "GET /a?b HTTP/1.1" 200 5 "-" "curl 8""#,
                "192.0.2.1",
            ),
            (
                r#"site:443 2001:db8::1 - - [02/Mar/2026:00:00:01 +0000] "GET /a?b HTTP/1.1" 200 - "x\" y\\" "curl 8" "-""#,
                "2001:db8::1",
            ),
            (
                r#"[2026-03-02T00:00:01.000Z] "GET /a?b HTTP/2" 200 - 0 5 1 1 "10.9.9.9, 192.0.2.1" "curl 8" "id" "site" "10.0.0.1:80""#,
                "192.0.2.1",
            ),
            (
                r#"[2026-03-02T00:00:01.000Z] "GET /a?b HTTP/2" 200 - via_upstream - "-" 0 5 1 1 "-" "curl 8" "id" "site" "10.0.0.1:80" outbound|80||a 10.0.0.2:1 10.0.0.2:80 [2001:db8::1]:4711 - default"#,
                "2001:db8::1",
            ),
            (
                r#"{"start_time":"x","method":"GET","x-envoy-origin-path":"\/a?b","response_code":200,"user-agent":"curl 8","downstream_remote_address":"192.0.2.1:1"}"#,
                "192.0.2.1",
            ),
        ] {
            let parsed = Line::parse(line.as_bytes()).unwrap();
            let fields = ["remote_address", "method", "path", "status", "user_agent"]
                .map(|name| parsed.get(name).unwrap_or_default());
            assert_eq!(
                fields,
                [address, "GET", "/a?b", "200", "curl 8"].map(str::as_bytes),
                "{line}"
            );
            // A line that is cut off anywhere must not panic.
            (0..line.len())
                .for_each(|end| _ = Line::parse(&line.as_bytes()[..end]).map(|line| line.names()));
        }
    }
}
