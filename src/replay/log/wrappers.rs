//! What container runtimes and their tools put around a line.

use std::borrow::Cow;

use super::{json::Object, words::is_name};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wrapper {
    Cri,
    Docker,
    Kubectl,
    Compose,
    Stern,
    Timestamps,
    Syslog,
}

pub struct Unwrapped<'a> {
    pub wrapper: Wrapper,
    pub text: Cow<'a, [u8]>,
    /// Whether the next line of its stream goes on with it.
    pub is_part: bool,
    pub is_stderr: bool,
}

/// Docker cuts a longer line into parts.
const DOCKERS_LONGEST: usize = 16 << 10;

impl Wrapper {
    pub fn name(self) -> &'static str {
        [
            "CRI",
            "Docker's json-file",
            "kubectl --prefix",
            "Compose",
            "stern",
            "timestamps",
            "syslog",
        ][self as usize]
    }

    /// Whether the log may hold several containers, one after another.
    pub fn names_a_container(self) -> bool {
        matches!(self, Self::Kubectl | Self::Compose | Self::Stern)
    }

    fn around(self, text: &[u8]) -> Unwrapped<'_> {
        Unwrapped { wrapper: self, text: text.into(), is_part: false, is_stderr: false }
    }
}

/// The first word, and what follows the space after it.
fn cut(line: &[u8]) -> (&[u8], &[u8]) {
    memchr::memchr(b' ', line).map_or((line, &[]), |at| (&line[..at], &line[at + 1..]))
}

fn is_timestamp(word: &[u8]) -> bool {
    matches!(word, [_, _, _, _, b'-', _, _, b'-', _, _, b'T', _, _, b':', ..])
}

/// Takes off a wrapper that nothing else looks like.
pub fn certain(line: &[u8]) -> Option<Unwrapped<'_>> {
    if line.starts_with(b"{") {
        let is_usual = line.starts_with(br#"{"log":""#) || line.starts_with(br#"{"message":""#);
        return is_usual.then(|| in_json(line))?;
    }
    let (first, rest) = cut(line);
    if is_timestamp(first) {
        let (stream, (tag, text)) = (cut(rest).0, cut(cut(rest).1));
        let is_cri = matches!(stream, b"stdout" | b"stderr") && matches!(tag, b"F" | b"P");
        return is_cri.then(|| Unwrapped {
            is_part: tag == b"P",
            is_stderr: stream == b"stderr",
            ..Wrapper::Cri.around(text)
        });
    } else if first.starts_with(b"[pod/") {
        return Some(Wrapper::Kubectl.around(rest));
    }
    // A format of fields between bars has an address or a time there.
    let text = rest.trim_ascii_start().strip_prefix(b"| ")?;
    (is_name(first) && first.iter().any(u8::is_ascii_alphabetic))
        .then(|| Wrapper::Compose.around(text))
}

fn in_json(line: &[u8]) -> Option<Unwrapped<'_>> {
    let object = Object::parse(line).ok()?;
    let (wrapper, name) = if object.get("log").is_some() {
        (Wrapper::Docker, "log")
    } else {
        (Wrapper::Stern, "message")
    };
    let stream = object.text(if wrapper == Wrapper::Docker { "stream" } else { "podName" })?;
    let text = object.text(name)?;
    let is_part =
        text.len() >= DOCKERS_LONGEST && !text.ends_with(b"\n") && wrapper == Wrapper::Docker;
    Some(Unwrapped { wrapper, text, is_part, is_stderr: *stream == *b"stderr" })
}

/// The ways to read a line that is in no format as it stands.
pub fn possible(line: &[u8]) -> Vec<Unwrapped<'_>> {
    if line.starts_with(b"{") {
        return in_json(line).into_iter().collect();
    }
    let mut found = Vec::new();
    if is_timestamp(cut(line).0) {
        found.push(Wrapper::Timestamps.around(cut(line).1));
    }
    // stern names the pod and the container, and before them perhaps the namespace. syslog ends its
    // own words with the program's name and a colon.
    let (mut rest, mut only_names) = (line, true);
    for count in 1..=6 {
        let word;
        (word, rest) = cut(rest.trim_ascii_start());
        only_names &= is_name(word) && word.iter().any(u8::is_ascii_alphabetic);
        if only_names && (2..=3).contains(&count) {
            found.push(Wrapper::Stern.around(rest));
        } else if word.ends_with(b":") && word[0].is_ascii_alphabetic() {
            found.push(Wrapper::Syslog.around(rest));
            break;
        }
    }
    // The name of a container could pass for that of a virtual host.
    found.reverse();
    found
}

/// Takes out the colours that Compose and stern give their prefixes on a terminal.
pub fn without_colours(line: &[u8]) -> Vec<u8> {
    let mut pieces = line.split(|&byte| byte == 0x1B);
    let mut plain = pieces.next().unwrap_or_default().to_vec();
    for piece in pieces {
        let end = piece.iter().position(u8::is_ascii_alphabetic).map_or(0, |end| end + 1);
        plain.extend(&piece[end..]);
    }
    plain
}
