//! What is said of a bad or doubtful file.

use super::*;

#[test]
fn a_bad_descriptor_is_refused_with_its_line_and_cause() {
    for (descriptor, cause) in [
        (
            "{key: k, rate_limt: {}}",
            "unknown field `rate_limt` in a descriptor; did you mean `rate_limit`?",
        ),
        ("{key: k, rate_limit: {unit: minuet, requests_per_unit: 1}}", "did you mean `minute`?"),
        ("{key: k, rate_limit: {requests_per_unit: 1}}", "no `unit`"),
        (
            "{key: k, rate_limit: {in_flight: 1, scope: global}}",
            "`in_flight` cannot have `scope: global`",
        ),
        ("{key: k, rate_limit: {unit: day, requests_per_unit: -1}}", "must be a whole number"),
        ("{key: k, rate_limit: {unit: day, requests_per_unit: 1.5}}", "must be a whole number"),
        ("{key: k, rate_limit: {unit: day, requests_per_unit: 4294967296}}", "to 4294967295"),
        (
            "{key: k, rate_limit: {unit: day, requests_per_unit: 1, burst: 2}}",
            "`burst` does not fit the algorithm fixed_window",
        ),
        (
            "{key: k, rate_limit: {unit: hour, requests_per_unit: 1, calendar: true}}",
            "needs a unit of day",
        ),
        (
            "{key: k, rate_limit: {unit: day, requests_per_unit: 1, calendar: true, timezone: Europe/Berln}}",
            "`Europe/Berlin`",
        ),
        (
            "{key: k, rate_limit: {unit: day, requests_per_unit: 1, adaptive: c}}",
            "unknown controller `c`",
        ),
        ("{key: k, rate_limit: {unit: day, unlimited: true}}", "takes no `unit`"),
        (
            "{key: k, rate_limit: {unit: day, requests_per_unit: 1, name: a, replaces: [{name: a}]}}",
            "replaces itself",
        ),
        (
            "{key: k, rate_limit: {unit: day, requests_per_unit: 1, replaces: [{name: ''}]}}",
            "empty `name`",
        ),
        ("{key: k, value: v, share_threshold: true}", "`share_threshold` needs"),
        ("{key: k, cidr: 10.0.0.0/33}", "is no address range"),
        ("{key: k, shadow_mode: maybe}", "must be true or false"),
        ("{key: first}", "duplicate descriptor `first`, already defined at line 3"),
        ("{value: v}", "`key` is missing"),
        ("just text", "must be a map"),
        ("{key: k, 5: x}", "unknown field `5`"),
        ("value: *", "must be quoted"),
    ] {
        let (loaded, text) =
            report(format!("domain: d\ndescriptors:\n- key: first\n- {descriptor}\n"));
        assert!(
            !loaded && text.starts_with("f0:4: error: ") && text.contains(cause),
            "{descriptor}: {text}"
        );
        assert!(text.contains(&descriptor[4..]), "no excerpt in: {text}");
    }
}

#[test]
fn a_bad_file_is_refused_with_its_cause() {
    let bomb: String = (1..10)
        .map(|n| format!("a{n}: &a{n} [{}]\n", format!("*a{}, ", n - 1).repeat(9)))
        .collect();
    for (bytes, cause) in [
        (b"# only a comment\n".to_vec(), "only comments"),
        (b"descriptors: []".to_vec(), "`domain` is missing"),
        (
            b"domain: d\ndescriptors:\n\t- key: k".to_vec(),
            "f0:3: error: not valid YAML: the line is indented with a tab",
        ),
        (b"domain: d\n# caf\xE9".to_vec(), "f0:2: error: the byte 0xE9 is not UTF-8"),
        ("domain:\u{A0}d\ndescriptors: []".into(), "f0:1: error: a no-break space follows a colon"),
        (b"domain: d\n\0\0".to_vec(), "NUL"),
        (
            b"domain: d\n---\ndomain: d".to_vec(),
            "f0:3: error: duplicate domain `d`, already defined at f0:1",
        ),
        (
            format!("domain: {}{}", "[".repeat(200), "]".repeat(200)).into_bytes(),
            "nested deeper than 128",
        ),
        (format!("a0: &a0 x\n{bomb}").into_bytes(), "aliases expand to more than"),
    ] {
        let (loaded, text) = report(&bytes);
        assert!(!loaded && text.contains(cause), "{cause}: {text}");
    }
}

#[test]
fn a_doubtful_rule_loads_with_a_warning() {
    for (descriptors, warning) in [
        (
            "{key: k, rate_limit: {unit: day}}",
            "no `requests_per_unit`, so it refuses every request",
        ),
        ("{key: k, value: 'a*'}, {key: k, value: 'ab*'}", "can never match: the pattern `a*`"),
        ("{key: k}, {key: k, value: '*'}", "can never match"),
        ("{key: k, defaults: {scope: global}, rate_limit: {in_flight: 1}}", "say `scope: region`"),
        ("{key: k, unit: day}", "`unit` has no effect in a descriptor"),
        ("{key: k, rate_limit: {unit: day, requests_per_unit: 010}}", "octal and means 8"),
        (
            "{key: k, rate_limit: {unit: day, requests_per_unit: 1, replaces: [{name: x}]}}",
            "no limit of the domain is called that",
        ),
    ] {
        let (loaded, text) = report(format!("{{domain: d, descriptors: [{descriptors}]}}"));
        assert!(
            loaded && text.contains("warning") && text.contains(warning),
            "{descriptors}: {text}"
        );
    }
}

#[test]
fn mangled_files_never_panic() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut loaded = 0;
    for _ in 0..3000 {
        let mut bytes = TREE.as_bytes().to_vec();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..bytes.len() - 4);
            let junk = random
                .choice([
                    "", "\n", "é", "*a", "&a ", "<<: ", "\t", "[", "}", "'", "0", "!!", "? ",
                    "\u{A0}",
                ])
                .unwrap();
            bytes.splice(at..at + random.usize(..4), junk.bytes());
        }
        let (ok, text) = report(bytes);
        assert!(ok || text.contains("error"));
        loaded += usize::from(ok);
    }
    assert!(loaded > 0);
}

#[test]
fn a_wrong_ban_is_named() {
    for (fields, cause) in [
        ("ban: {for: 1m}", "the `ban` has no `after`"),
        ("ban: {after: 1}", "the `ban` has no `for`"),
        ("ban: {after: 1, for: 10}", "`for` must be a duration"),
        ("ban: {after: 1, for: 1h, longest: 1m}", "`longest` must be from 1h"),
        ("ban: {after: 1, for: 1h, unit: day}", "unknown field `unit`"),
        (
            "ban: {after: 1, for: 1h}}], combine: additive, defaults: {}, descriptors: [{key: l",
            "does not fit `combine",
        ),
    ] {
        let (loads, text) = report(format!(
            "{{domain: d, descriptors: [{{key: k, rate_limits: [{{unit: day, {fields}}}]}}]}}"
        ));
        assert!(!loads && text.contains(cause), "{text}");
    }
}

#[test]
fn the_limits_of_a_pool_have_one_scope() {
    let pool = "combine: additive, rate_limits: [{unit: day, scope: global}, {unit: day}]";
    let (loaded, text) = report(format!("{{domain: d, descriptors: [{{key: k, {pool}}}]}}"));
    assert!(!loaded && text.contains("additive limits must have the same `scope`"), "{text}");
}
