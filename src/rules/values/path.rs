//! A path in the normal form of RFC 3986, section 6.2.2.
//!
//! Libraries for URIs refuse a byte that should have been escaped, and for URLs they follow browsers,
//! which take `\` for `/`. Here every input must have a normal form, or it would escape its limit.

use percent_encoding::percent_encode_byte;

/// Without its query or fragment, and without the scheme and host that a log may have before it.
pub fn normal(value: &[u8]) -> Vec<u8> {
    let end = memchr::memchr2(b'?', b'#', value).unwrap_or(value.len());
    let path = with_normal_escapes(without_host(&value[..end]));
    if path.starts_with(b"/") { without_dot_segments(&path) } else { path }
}

fn without_host(value: &[u8]) -> &[u8] {
    let after = |scheme: &[u8]| {
        let (start, rest) = value.split_at_checked(scheme.len())?;
        start.eq_ignore_ascii_case(scheme).then_some(rest)
    };
    match after(b"http://").or_else(|| after(b"https://")) {
        Some(rest) => memchr::memchr(b'/', rest).map_or(b"/", |at| &rest[at..]),
        None => value,
    }
}

/// What needs no escape loses it, what needs one gets it, and the digits are in upper case.
pub fn with_normal_escapes(mut rest: &[u8]) -> Vec<u8> {
    let is_unreserved = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte);
    let mut path = Vec::with_capacity(rest.len());
    while let Some((&first, after)) = rest.split_first() {
        let (byte, plain) = match escaped(rest) {
            Some(byte) => {
                rest = &rest[3..];
                (byte, is_unreserved(byte))
            }
            None => {
                rest = after;
                (first, is_unreserved(first) || b"/!$&'()*+,;=:@".contains(&first))
            }
        };
        match plain {
            true => path.push(byte),
            false => path.extend_from_slice(percent_encode_byte(byte).as_bytes()),
        }
    }
    path
}

/// The byte that `text` starts with, if that is written as `%` and two digits.
fn escaped(text: &[u8]) -> Option<u8> {
    let [b'%', high, low, ..] = *text else { return None };
    let digit = |digit: u8| char::from(digit).to_digit(16);
    Some((digit(high)? * 16 + digit(low)?) as u8)
}

fn without_dot_segments(path: &[u8]) -> Vec<u8> {
    let (mut normal, mut ends_in_dots) = (Vec::with_capacity(path.len()), false);
    for segment in path[1..].split(|&byte| byte == b'/') {
        ends_in_dots = matches!(segment, b"." | b"..");
        if segment == b".." {
            normal.truncate(memchr::memrchr(b'/', &normal).unwrap_or(0));
        } else if segment != b"." {
            normal.push(b'/');
            normal.extend_from_slice(segment);
        }
    }
    normal.extend(ends_in_dots.then_some(b'/'));
    normal
}
