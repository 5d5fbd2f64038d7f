use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use proptest::{collection::vec, prelude::*, sample::select};

use super::{Form, address::Prefixes};
use crate::{
    algorithm::tests::check_all,
    rules::{
        Options, Rules,
        tests::{rate, report, request, rules, share_a_counter, try_load},
    },
};

const ADDRESS: Form = Form::Address { trusted_hops: 0, prefixes: Prefixes::WHOLE };

fn keyed(form: &str) -> Rules {
    rules(&format!("{{domain: d, keys: {{{form}}}, descriptors: [{{key: k}}]}}"))
}

fn counter(rules: &Rules, value: &[u8]) -> u128 {
    let mut request = request("k=v");
    request.descriptors[0].entries[0].value = value.to_vec().into();
    rules.resolve(&request).demands[0].identity
}

#[test]
fn each_form_reads_what_people_send() {
    let hops = |trusted_hops| Form::Address { trusted_hops, prefixes: Prefixes::WHOLE };
    for (form, value, read) in [
        (Form::Path, "/a/./b/../%63%2f%7e?x#y", "/a/c%2F~"),
        (Form::Path, "/a/%2e%2E/../..", "/"),
        (Form::Path, "/a/b/..", "/a/"),
        (Form::Path, "/café 100%\\", "/caf%C3%A9%20100%25%5C"),
        (Form::Path, "HTTPS://host:1/a?b=/c", "/a"),
        (Form::Path, "//A/;x/", "//A/;x/"),
        (Form::Path, "*", "*"),
        (Form::Lowercase, "\u{A0} ÉVA@Example.COM\t", "éva@example.com"),
        (ADDRESS, "192.000.002.003:5000", "192.0.2.3"),
        (ADDRESS, "[FE80::1%eth0]:80", "fe80::1"),
        (ADDRESS, "2001:db8::1:80", "2001:db8::1:80"),
        (ADDRESS, "2001:db8::/64", "2001:db8::"),
        (ADDRESS, "mine, 192.0.2.1 ,", "192.0.2.1"),
        (ADDRESS, "192.0.2.1, unknown ", "unknown"),
        (ADDRESS, "192.0.2.256", "192.0.2.256"),
        (hops(1), "mine, 192.0.2.1, 10.0.0.1", "192.0.2.1"),
        (hops(2), "192.0.2.1, 10.0.0.1", "192.0.2.1"),
    ] {
        assert_eq!(String::from_utf8(form.read(value.as_bytes())).unwrap(), read, "{value}");
    }
}

#[test]
fn any_bytes_have_a_form_that_reading_again_does_not_change() {
    let piece = select(vec![
        &b"/"[..],
        b".",
        b"%",
        b"2",
        b"5",
        b"e",
        b"?",
        b",",
        b":",
        b" ",
        b"\xC3",
        b"\x89",
        b"::",
        b"[",
    ]);
    check_all(3000, vec(piece, 0..12), |pieces| {
        for form in [Form::Path, Form::Lowercase, ADDRESS] {
            let read = form.read(&pieces.concat());
            assert_eq!(form.read(&read), read);
        }
    });
}

/// The segments of a path, as the bytes that they stand for.
fn segments() -> impl Strategy<Value = Vec<Vec<u8>>> {
    let segment = vec(select(b"aA2.~% ?/\xE9".to_vec()), 0..3);
    vec(segment.prop_filter("a dot segment", |segment| !matches!(&segment[..], b"." | b"..")), 1..4)
}

/// One of the many ways to write a path. `random` of `None` gives its normal form.
fn spell(segments: &[Vec<u8>], mut random: Option<fastrand::Rng>) -> Vec<u8> {
    let mut pick = |count: usize| random.as_mut().map_or(0, |random| random.usize(..count));
    let mut text = Vec::new();
    for segment in segments {
        text.extend(["", "", "/.", "/x/..", "/%2E", "/x/y/.%2e/.."][pick(6)].bytes().chain([b'/']));
        for &byte in segment {
            match (pick(3), byte) {
                (0, b'a' | b'A' | b'2' | b'.' | b'~') | (1, b' ' | 0xE9) => text.push(byte),
                (2, _) => text.extend(format!("%{byte:02x}").bytes()),
                _ => text.extend(format!("%{byte:02X}").bytes()),
            }
        }
    }
    text.extend(["", "?", "?a=/../b", "#c?d"][pick(4)].bytes());
    text
}

#[test]
fn every_spelling_of_a_path_counts_as_its_normal_form_did_and_other_paths_stay_apart() {
    let (with, without) = (keyed("k: {as: path}"), keyed(""));
    check_all(3000, (segments(), segments(), any::<u64>()), |(path, other, seed)| {
        let some_way = |path| counter(&with, &spell(path, Some(fastrand::Rng::with_seed(seed))));
        assert_eq!(some_way(&path), counter(&without, &spell(&path, None)));
        assert_eq!(some_way(&path) == some_way(&other), path == other);
    });
}

/// Addresses that often share a network.
fn address() -> impl Strategy<Value = IpAddr> {
    let part = || select(vec![0_u8, 1, 80, 255]);
    let ipv6 =
        |[a, b, c]: [u8; 3]| Ipv6Addr::new(0x2001, 0xDB8, 0, a.into(), b.into(), 0, 0, c.into());
    prop_oneof![
        [part(), part()].prop_map(|[a, b]| Ipv4Addr::new(10, 0, a, b).into()),
        [part(), part(), part()].prop_map(move |parts| ipv6(parts).into()),
    ]
}

fn spellings(address: IpAddr) -> Vec<String> {
    let mapped = match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    };
    let long = mapped.segments().map(|group| format!("{group:04X}")).join(":");
    let socket = std::net::SocketAddr::new(address, 5000);
    let bare =
        [address.to_string(), socket.to_string(), format!("{address}/24"), format!("[{mapped}]")];
    let all = bare.into_iter().chain([format!("[{long}%1]:80"), format!("{long}:80"), long]);
    all.flat_map(|text| [format!("192.0.2.9,junk, {text} "), text]).collect()
}

#[test]
fn every_spelling_of_an_address_counts_as_one_and_other_networks_stay_apart() {
    let by_range =
        rules("{domain: d, descriptors: [{key: k, cidr: 0.0.0.0/0}, {key: k, cidr: '::/0'}]}");
    let (whole, without) = (keyed("k: {as: address}"), keyed(""));
    let networks = keyed("k: {as: address, ipv4_prefix: 24, ipv6_prefix: 64}");
    check_all(300, (address(), address()), |(address, other)| {
        let of = |rules, address: IpAddr| counter(rules, address.to_string().as_bytes());
        let bits = if address.is_ipv4() { 24 } else { 64 };
        let neighbours = ipnet::IpNet::new(address, bits).unwrap().contains(&other);
        for text in spellings(address) {
            let counter = |rules| counter(rules, text.as_bytes());
            assert_eq!([counter(&whole), counter(&by_range)], [of(&without, address); 2], "{text}");
            assert_eq!(counter(&whole) == of(&whole, other), address == other, "{text}");
            assert_eq!(counter(&networks) == of(&networks, other), neighbours, "{text}");
        }
    });
}

#[test]
fn a_rule_for_part_of_a_network_takes_only_that_part_and_counts_it_alone() {
    let rules = rules(
        "
domain: d
defaults: {unit: day}
keys: {ip: {as: address, ipv4_prefix: 16}}
descriptors:
- {key: ip, value: '10.0.0.1:80', rate_limit: {requests_per_unit: 1}}
- {key: ip, cidr: 10.0.1.0/24, rate_limit: {requests_per_unit: 2}}
- {key: ip, cidr: 0.0.0.0/0, rate_limit: {requests_per_unit: 3}}",
    );
    let rates = ["10.0.0.1", "10.0.1.1", "10.0.2.1", "junk", "", "::1"]
        .map(|value| rate(&rules, &format!("ip={value}")));
    assert_eq!(rates, [Some(1), Some(2), Some(3), Some(3), Some(3), None]);
    let pairs = [
        "10.0.1.1 ip=10.0.1.2",
        "10.0.2.1 ip=10.0.3.1",
        "10.0.1.1 ip=10.0.2.1",
        "10.0.0.1 ip=10.0.0.2",
        "a ip=b",
    ];
    assert_eq!(
        pairs.map(|pair| share_a_counter(&rules, &format!("ip={pair}"))),
        [true, true, false, false, false]
    );
}

#[test]
fn a_rules_own_values_are_read_too_in_every_file_of_the_domain() {
    let files: [&[u8]; 2] = [
        "{domain: d, descriptors: [{key: p, value: /é/./a}, {key: p, value: '/%7e/*'}, {key: e, value: '*@X.com'}]}".as_bytes(),
        b"{domain: d, keys: {p: {as: path}, e: {as: lowercase}}}",
    ];
    let defaults = Some("keys: {p: {as: address}}".into());
    let rules = try_load(&files, Options { merge_domains: true, defaults, ..Options::default() })
        .0
        .unwrap();
    assert!(
        rules.resolve(&request("p=/%c3%a9/a p=/~/b e=A@x.COM")).rules.iter().all(Option::is_some)
    );

    let options = Options { defaults: Some("keys: {p: {as: path}}".into()), ..Options::default() };
    assert!(
        try_load(&files[..1], options).0.unwrap().resolve(&request("p=/é/a?b")).rules[0].is_some()
    );
}

#[test]
fn a_wrong_form_is_named() {
    for (text, cause) in [
        ("keys: {k: {as: pth}}", "did you mean `path`?"),
        ("keys: {k: {}}", "`as` is missing"),
        ("keys: {k: path}", "such as `{as: path}`"),
        ("keys: [k]", "`keys` must be a map"),
        ("keys: {k: {as: path, ipv6_prefix: 64}}", "`ipv6_prefix` needs `as: address`"),
        ("keys: {k: {as: path}, k: {as: address}}", "`k` is read in two ways"),
        ("keys: {k: {as: path}}, descriptors: [{key: k, value: '/a?b'}]", "no query or fragment"),
        ("keys: {k: {as: path}}, descriptors: [{key: k, cidr: '::/0'}]", "it is no address"),
        ("keys: {k: {as: address}}, descriptors: [{key: k, value: 10.0.0.0/8}]", "mean `cidr`?"),
    ] {
        let (loads, report) = report(format!("{{domain: d, {text}}}"));
        assert!(!loads && report.contains(cause), "{text}: {report}");
    }
}

#[test]
fn a_key_that_no_rule_has_and_a_regex_that_no_path_fits_get_a_warning() {
    let warnings = |key: &str, regex: &str| {
        let rule = format!("{{key: {key}, regex: '{regex}'}}");
        report(format!("{{domain: d, keys: {{p: {{as: path}}}}, descriptors: [{rule}]}}")).1
    };
    assert!(warnings("q", "/a").contains("no rule of this domain has the key `p`"));
    for regex in ["/café/.*", "/(a|%7euser)", r"/s\?q=.*", "/a%2fb"] {
        assert!(warnings("p", regex).contains("can never match"), "{regex}");
    }
    for regex in ["/caf%C3%A9/.*", "/a?%[0-9A-F]{2}", "/%2[EF][^?]*"] {
        assert_eq!(warnings("p", regex), "");
    }
}

#[test]
fn both_small_sigmas_are_one_letter() {
    let rules = keyed("k: {as: lowercase}");
    assert_eq!(counter(&rules, "ΟΔΟΣ".as_bytes()), counter(&rules, "οδος".as_bytes()));
}
