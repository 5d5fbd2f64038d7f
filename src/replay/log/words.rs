//! Cuts a line of text into words, and tells what a word looks like.

use std::net::IpAddr;

/// A word, and the `[` or `"` that opened it, or a space.
pub type Word<'a> = (u8, &'a [u8]);

pub fn words(mut rest: &[u8]) -> Vec<Word<'_>> {
    // Only Envoy starts a line with a bracket, and it escapes nothing.
    let (mut words, escapes) = (Vec::with_capacity(24), !rest.starts_with(b"["));
    while let Some((&first, after)) = rest.split_first() {
        let (opener, body, end) = match first {
            b'[' if is_time(after) => (first, after, memchr::memchr(b']', after)),
            // Envoy does not escape quotes, so one ends a word only before a space.
            b'"' => {
                let closes = |&at: &usize| {
                    matches!(after.get(at + 1), None | Some(b' ' | b'\t'))
                        && !(escapes && is_escaped(&after[..at]))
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
    matches!(text, [b'0'..=b'3', _, b'/', ..] | [b'1' | b'2', _, _, _, b'-', ..])
}

fn is_escaped(before: &[u8]) -> bool {
    before.iter().rev().take_while(|&&byte| byte == b'\\').count() % 2 == 1
}

/// The last address of a list, which is the one that the client cannot forge, without its port.
pub fn address(list: &[u8]) -> &[u8] {
    let last = list.rsplit(|&byte| byte == b',').next().unwrap_or(list).trim_ascii();
    let until = |text: &'_ [u8], end| memchr::memchr(end, text).unwrap_or(text.len());
    match last {
        [b'[', rest @ ..] => &rest[..until(rest, b']')],
        _ if memchr::memchr_iter(b':', last).count() == 1 => &last[..until(last, b':')],
        _ => last,
    }
}

/// With or without a port. Of a list, only the last counts.
pub fn is_address(word: &[u8]) -> bool {
    let without_zone = address(word).split(|&byte| byte == b'%').next().unwrap_or_default();
    str::from_utf8(without_zone).is_ok_and(|text| text.parse::<IpAddr>().is_ok())
}

/// Such as that of a host or a pod.
pub fn is_name(word: &[u8]) -> bool {
    !word.is_empty()
        && word.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(byte))
}

/// Or the dash that stands for none.
pub fn is_number(word: &[u8]) -> bool {
    !word.is_empty() && word.iter().all(|byte| byte.is_ascii_digit() || b"-+.".contains(byte))
}
