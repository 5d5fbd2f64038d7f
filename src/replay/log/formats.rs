//! The formats of text that need no `--line-format`.
//!
//! Each checks what its words look like. A line that is only like one is not read at all, and a field
//! whose place is in doubt is left out.

use super::words::{Word, address, is_address, is_name, is_number, words};

/// Of two with one name, the first that has a value counts.
pub type Fields<'a> = Vec<(&'a str, &'a [u8])>;

/// The name of the line's format, and its fields.
pub fn read(line: &[u8]) -> Option<(&'static str, Fields<'_>)> {
    let words = words(line);
    match words[..] {
        [(b'[', _), ..] => envoy(&words),
        [_, (b'[', _), ..] => haproxy(&words),
        _ => combined(&words).or_else(|| load_balancer(&words)),
    }
}

/// Adds the parts of `GET /a HTTP/1.1`. Its target may be a whole URL.
pub fn add_request<'a>(fields: &mut Fields<'a>, request: &'a [u8]) {
    for (name, part) in
        ["method", "path", "protocol"].into_iter().zip(request.split(|&byte| byte == b' '))
    {
        let url = part.strip_prefix(b"http://").or_else(|| part.strip_prefix(b"https://"));
        let Some(url) = url else {
            fields.push((name, part));
            continue;
        };
        let (host, path) =
            memchr::memchr(b'/', url).map_or((url, &b"/"[..]), |at| url.split_at(at));
        let host = host.strip_suffix(b":443").or(host.strip_suffix(b":80")).unwrap_or(host);
        fields.extend([(name, path), ("authority", host)]);
    }
}

fn start<'a>(
    time: &'a [u8],
    request: &'a [u8],
    status: &'a [u8],
    sent: &'a [u8],
) -> Option<Fields<'a>> {
    let mut fields = Vec::with_capacity(16);
    fields.extend([("time", time), ("status", status), ("bytes_sent", sent)]);
    add_request(&mut fields, request);
    (is_number(status) && is_number(sent)).then_some(fields)
}

/// Envoy's default format, and Istio's. Either may have further fields, as Istio's has.
fn envoy<'a>(words: &[Word<'a>]) -> Option<(&'static str, Fields<'a>)> {
    let [(b'[', time), (b'"', request), (_, status), rest @ ..] = words else { return None };
    // Bytes in and out and two durations, then the forwarded list.
    let is_anchor = |five: &[Word; 5]| {
        five[4].0 == b'"' && five[..4].iter().all(|word| word.0 == b' ' && is_number(word.1))
    };
    let [_, (_, sent), _, _, (_, forwarded), rest @ ..] =
        &rest[rest.array_windows().position(is_anchor)?..]
    else {
        return None;
    };
    let mut fields = start(time, request, status, sent)?;
    let quoted = rest.iter().rposition(|word| word.0 == b'"')? + 1;
    let is_upstream =
        |word: &[u8]| word == b"-" || word.starts_with(b"envoy://") || is_address(word);
    let is_id = |word: &[u8]| word.len() == 36 && word[8] == b'-';
    let (agent, last_three, after) = match rest {
        [(_, agent), ..] if quoted == 4 => (Some(*agent), &rest[1..4], &rest[4..]),
        [(_, agent), (b'"', _), (b'"', authority), (b'"', upstream), after @ ..]
            if is_upstream(upstream) && !is_id(authority) =>
        {
            (Some(*agent), &rest[1..4], after)
        }
        // A quote in the agent has cut it in two, or a further field stands next to it.
        _ if quoted > 4 && is_upstream(rest[quoted - 1].1) => {
            (None, &rest[quoted - 3..quoted], &rest[quoted..])
        }
        _ if quoted > 4 => (None, &[][..], &[][..]),
        _ => return None,
    };
    let mut format = "Envoy";
    if let [_, _, (_, local), (_, peer), _, _, ..] = after
        && is_address(local)
        && is_address(peer)
    {
        format = "Istio";
        fields.push(("remote_address", peer));
    }
    if quoted == 4 || is_address(forwarded) {
        fields.extend([("remote_address", *forwarded), ("x_forwarded_for", forwarded)]);
    }
    fields.extend(agent.map(|agent| ("user_agent", agent)));
    fields.extend(
        ["request_id", "authority", "upstream_host"]
            .into_iter()
            .zip(last_three.iter().map(|word| word.1)),
    );
    Some((format, fields))
}

/// The combined format and the shorter common one, also behind a virtual host or with more at the end.
fn combined<'a>(words: &[Word<'a>]) -> Option<(&'static str, Fields<'a>)> {
    let (before, rest) = words.split_at(words.iter().position(|word| word.0 == b'[')?);
    let [(_, time), (b'"', request), (_, status), (_, sent), rest @ ..] = rest else { return None };
    let forwarders = before.iter().take_while(|word| word.1.ends_with(b",")).count();
    let is_host =
        |word: &[u8]| is_name(address(word)) && (!is_address(word) || word.contains(&b':'));
    let (host, client, user) = match before[forwarders..] {
        [(_, client), (_, b"-"), (_, user)] if is_name(client) || client == b"unix:" => {
            (None, client, user)
        }
        [(_, client), _, (_, user)] if is_address(client) => (None, client, user),
        [(_, host), (_, client), (_, b"-"), (_, user)] if is_host(host) && is_address(client) => {
            (Some(host), client, user)
        }
        // A user's name can have spaces, and an old ingress-nginx has the address again.
        [(_, client), (_, b"-"), _, .., (_, user)] if is_address(client) => (None, client, user),
        _ => return None,
    };
    let mut fields = start(time, request, status, sent)?;
    fields.extend([("remote_address", client), ("user", user)]);
    fields.extend(host.map(|host| ("authority", host)));
    let [(b'"', referer), (b'"', agent), rest @ ..] = rest else { return Some(("common", fields)) };
    fields.extend([("referer", *referer), ("user_agent", agent)]);
    match rest {
        [(b'"', forwarded), ..] if is_address(forwarded) => {
            fields.push(("x_forwarded_for", forwarded))
        }
        [_, _, (_, [b'[', service @ .., b']']), _, _, .., (_, id)] => {
            fields.extend([("upstream_name", service), ("request_id", id)]);
            return Some(("ingress-nginx", fields));
        }
        _ => {}
    }
    Some(("combined", fields))
}

/// `option httplog` and `httpslog`.
fn haproxy<'a>(words: &[Word<'a>]) -> Option<(&'static str, Fields<'a>)> {
    let [(_, client), (_, time), _, (_, server), (_, timers), (_, status), (_, sent), rest @ ..] =
        words
    else {
        return None;
    };
    let (_, request) = rest.iter().rfind(|word| word.0 == b'"')?;
    // Its port follows even an IPv6 address, with no brackets.
    let client = &client[..memchr::memrchr(b':', client)?];
    let mut fields = start(time, request, status, sent)?;
    fields.extend([("remote_address", client), ("upstream_name", server)]);
    (is_address(client) && memchr::memchr_iter(b'/', timers).count() == 4)
        .then_some(("HAProxy", fields))
}

/// That of AWS's Application Load Balancer.
fn load_balancer<'a>(words: &[Word<'a>]) -> Option<(&'static str, Fields<'a>)> {
    let [
        (_, b"http" | b"https" | b"h2" | b"grpcs" | b"ws" | b"wss"),
        (_, answered),
        _,
        (_, client),
        (_, target),
        _,
        _,
        _,
        (_, status),
        _,
        _,
        (_, sent),
        (b'"', request),
        (b'"', agent),
        rest @ ..,
    ] = words
    else {
        return None;
    };
    let received = rest.get(7).map(|word| word.1).filter(|time| time.ends_with(b"Z"));
    let client = &client[..memchr::memrchr(b':', client)?];
    let mut fields = start(received.unwrap_or(answered), request, status, sent)?;
    fields.extend([("remote_address", client), ("user_agent", agent), ("upstream_host", target)]);
    is_address(client).then_some(("AWS ALB", fields))
}
