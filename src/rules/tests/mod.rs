//! Helpers for every test that needs rules.

mod errors;
mod loading;
mod matching;
mod schema;

use super::*;

pub fn try_load(files: &[&[u8]], options: Options) -> (Option<Rules>, Report) {
    let source = |(index, bytes): (usize, &&[u8])| Source::File {
        name: format!("f{index}").into(),
        bytes: bytes.to_vec(),
    };
    load(&files.iter().enumerate().map(source).collect::<Vec<_>>(), &options)
}

pub fn rules(text: &str) -> Rules {
    let (rules, report) = try_load(&[text.as_bytes()], Options::default());
    rules.unwrap_or_else(|| panic!("{report}"))
}

/// A request in the domain `d`. Descriptors are `key=value,key=value`, separated by spaces.
pub fn request(descriptors: &str) -> Request {
    let entry = |text: &str| {
        let (key, value) = text.split_once('=').unwrap();
        Entry { key: key.to_owned().into(), value: value.to_owned().into() }
    };
    let descriptor = |text: &str| Descriptor {
        entries: text.split(',').map(entry).collect(),
        ..Descriptor::default()
    };
    Request {
        domain: "d".into(),
        descriptors: descriptors.split(' ').map(descriptor).collect(),
        hits: 0,
    }
}

/// The rate of the first limit that applies.
pub fn rate(rules: &Rules, descriptor: &str) -> Option<u64> {
    rules.resolve(&request(descriptor)).demands[0]
        .policy
        .limits
        .first()
        .map(|limit| limit.rate as u64)
}

pub fn share_a_counter(rules: &Rules, descriptors: &str) -> bool {
    let resolved = rules.resolve(&request(descriptors));
    resolved.demands[0].identity == resolved.demands[1].identity
}

fn listing(rules: &Rules) -> Vec<String> {
    rules.all().iter().map(|rule| format!("{} {}", rule.name().path(), rule.policy)).collect()
}

pub fn report(text: impl AsRef<[u8]>) -> (bool, String) {
    let (rules, report) = try_load(&[text.as_ref()], Options::default());
    (rules.is_some(), report.to_string())
}

const TREE: &str = "
domain: d
defaults: {unit: second}
descriptors:
- {key: k, rate_limit: {requests_per_unit: 1}, descriptors: [{key: below, rate_limit: {requests_per_unit: 2}}]}
- {key: k, value: 'a*', rate_limit: {requests_per_unit: 3}}
- {key: k, value: '*b*c', share_threshold: true, rate_limit: {requests_per_unit: 4}}
- {key: k, value: abc, rate_limit: {requests_per_unit: 5}}
- {key: k, value: exempt}
- {key: ip, cidr: 10.0.0.0/8, rate_limit: {requests_per_unit: 6}}
- {key: ip, cidr: 10.1.0.0/16, share_threshold: true, rate_limit: {requests_per_unit: 7}}
- {key: ip, value: 10.1.0.1, rate_limit: {requests_per_unit: 8}}
- {key: ip, cidr: '2001:db8::/32', rate_limit: {requests_per_unit: 9}}
- {key: a_b, value: '', rate_limit: {requests_per_unit: 10}}
- {key: a, rate_limit: {requests_per_unit: 10}}
";
