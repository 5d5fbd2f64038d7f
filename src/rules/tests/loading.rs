//! What the text of a good file means.

use super::*;

#[test]
fn defaults_apply_where_they_fit_and_scales_multiply() {
    let rules = rules(
        "
domain: d
defaults: {algorithm: token_bucket, unit: minute, burst: 5}
descriptors:
- key: tier
  scale: 10
  defaults: {unit: hour}
  rate_limit: {requests_per_unit: 1}
  descriptors:
  - {key: user, scale: 0.5, rate_limit: {algorithm: sliding_log, requests_per_unit: 3}}
- {key: other, rate_limit: {requests_per_unit: 2}}",
    );
    let expected = [
        "tier 10 per hour, token_bucket, burst 50",
        "tier,user 15 per hour, sliding_log",
        "other 2 per minute, token_bucket, burst 5",
    ];
    assert_eq!(listing(&rules), expected);
}

#[test]
fn files_as_people_save_them_mean_the_same() {
    let clean = "domain: d\ndescriptors:\n  - key: k\n    value: café\n    shadow_mode: true\n    rate_limit:\n      unit: minute\n      requests_per_unit: 1000\n";
    let utf16 = |bom: &str, bytes: fn(u16) -> [u8; 2]| {
        format!("{bom}{clean}").encode_utf16().flat_map(bytes).collect::<Vec<u8>>()
    };
    let merged = "domain: d\ndescriptors:\n- <<: [&a {key: k, shadow_mode: on}, {key: no}]\n  value: café\n  rate_limit: {<<: {unit: day, requests_per_unit: 1000}, unit: minute}";
    let json = r#"{"domain":"d","descriptors":[{"key":"k","value":"caf\u00e9","shadow_mode":true,
	"rate_limit":{"unit":"MINUTE","requests_per_unit":1000}}]}"#;
    let texts = [
        format!("\u{FEFF}{clean}"),
        clean.replace('\n', "\r\n"),
        clean.replace('\n', "\r"),
        clean.replace(": ", ":\t").replace('\n', " \t\n"),
        format!("# a comment\n---\n{clean}...\n---\n# nothing\n"),
        clean.replace("1000", "\"1000\"").replace("minute", "Minutes").replace("true", "yes"),
        clean.replace("1000", "1_000"),
        merged.into(),
        json.into(),
    ];
    let encodings = [
        utf16("\u{FEFF}", u16::to_le_bytes),
        utf16("\u{FEFF}", u16::to_be_bytes),
        utf16("", u16::to_le_bytes),
    ];
    for bytes in texts.map(String::into_bytes).into_iter().chain(encodings) {
        let (rules, report) = try_load(&[&bytes], Options::default());
        let rules = rules.unwrap_or_else(|| panic!("{}\n{report}", bytes.escape_ascii()));
        assert_eq!(listing(&rules), ["k=café 1000 per minute, fixed_window [shadow]"]);
    }
}

#[test]
fn a_merged_limit_keeps_the_fields_that_its_override_leaves_out() {
    let rules = rules(
        "domain: d\ndescriptors:
- &base {key: k, value: a, rate_limit: {unit: minute, requests_per_unit: 100}}
- {<<: *base, value: b, rate_limit: {unit: hour}}
- {<<: *base, value: c, rate_limit: {requests_per_unit: 5}}",
    );
    assert_eq!(
        listing(&rules)[1..],
        ["k=b 100 per hour, fixed_window", "k=c 5 per minute, fixed_window"]
    );
}

#[test]
fn unquoted_values_stay_as_typed() {
    for value in ["010", "1.10", "true", "yes", "1e3", "0x1F", "12:30", "2026-01-01"] {
        let rules = rules(&format!(
            "domain: d\ndescriptors:\n- <<: {{value: {value} }}\n  key: k\n  rate_limit: {{unit: day, requests_per_unit: 7}}"
        ));
        assert_eq!(rate(&rules, &format!("k={value}")), Some(7), "{value}");
    }
}

#[test]
fn files_share_a_domain_only_when_merging_is_on() {
    let files: [&[u8]; 2] =
        [b"{domain: d, descriptors: [{key: a}]}", b"{domain: d, descriptors: [{key: b}]}"];
    let merging = Options { merge_domains: true, ..Options::default() };
    assert!(try_load(&files, Options::default()).0.is_none());
    assert_eq!(
        listing(&try_load(&files, merging.clone()).0.unwrap()),
        ["a no limit", "b no limit"]
    );
    assert!(
        try_load(&[files[0], files[0]], merging).1.summary().contains("duplicate descriptor `a`")
    );
}

#[test]
fn a_comment_may_follow_a_quote_or_a_bracket_at_once() {
    let text = "domain: 'd'#é\ndescriptors:\n- {key: \"é'#\"}#\n- key: k\n  rate_limit:\n    unit: \"day\"#c\n    requests_per_unit: 1";
    assert_eq!(listing(&rules(text)), ["é'# no limit", "k 1 per day, fixed_window"]);
}

#[test]
fn rule_defaults_give_a_domain_only_the_sections_that_it_lacks() {
    let defaults = "{defaults: {algorithm: gcra, burst: 2}, response: {body: json}}";
    let options =
        Options { defaults: Some(defaults.into()), merge_domains: true, ..Options::default() };
    let file = |domain: &str, key: &str, more: &str| {
        let limit = "{unit: day, requests_per_unit: 5}";
        format!("{{domain: {domain}, descriptors: [{{key: {key}, rate_limit: {limit}}}], {more}}}")
    };
    let files = [
        file("a", "k", ""),
        file("b", "k", "defaults: {algorithm: token_bucket}"),
        file("c", "k", ""),
        file("c", "l", "response: {headers: ietf}"),
    ];
    let rules = try_load(&files.each_ref().map(String::as_bytes), options).0.unwrap();
    assert_eq!(listing(&rules)[..2], ["k 5 per day, gcra, burst 2", "k 5 per day, token_bucket"]);
    let bodies = rules.domains().into_iter().map(|domain| domain.response.json_body);
    assert_eq!(bodies.collect::<Vec<_>>(), [true, true, false]);
}
