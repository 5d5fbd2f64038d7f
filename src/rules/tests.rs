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

#[test]
fn matching_takes_exact_then_range_then_pattern_then_key_and_never_backtracks() {
    let rules = rules(TREE);
    for (descriptor, expected) in [
        ("k=abc", Some(5)),
        ("k=abbc", Some(3)),
        ("k=bc", Some(4)),
        ("k=xbyc", Some(4)),
        ("k=ABC", Some(1)),
        ("k=exempt", None),
        ("k=x,below=1", Some(2)),
        ("k=abc,below=1", None),
        ("k=x,other=1", None),
        ("K=x", None),
        ("ip=10.2.0.1", Some(6)),
        ("ip=::ffff:10.2.0.1", Some(6)),
        ("ip=10.1.9.9", Some(7)),
        ("ip=10.1.0.1", Some(8)),
        ("ip=2001:DB8::1", Some(9)),
        ("ip=11.0.0.1", None),
        ("ip=nonsense", None),
        ("a_b=anything", Some(10)),
    ] {
        assert_eq!(rate(&rules, descriptor), expected, "{descriptor}");
    }
}

#[test]
fn values_share_a_counter_only_when_asked_to_or_when_they_spell_one_address() {
    let rules = rules(TREE);
    for pair in ["k=bc k=xbc", "ip=10.1.2.3 ip=10.1.4.5", "ip=2001:db8::1 ip=2001:DB8:0::1"] {
        assert!(share_a_counter(&rules, pair), "{pair}");
    }
    for pair in [
        "k=a1 k=a2",
        "k=x k=y",
        "ip=10.2.0.1 ip=10.2.0.2",
        "a_b=c a=b_c",
        "k=x,below=1 k=y,below=1",
    ] {
        assert!(!share_a_counter(&rules, pair), "{pair}");
    }
}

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
fn a_mismatch_says_where_matching_stopped_and_what_was_close() {
    let rules =
        rules("{domain: d, descriptors: [{key: tier, value: free, descriptors: [{key: user}]}]}");
    let why =
        |domain, descriptor| rules.mismatch(domain, &request(descriptor).descriptors[0].entries);
    assert_eq!(why("d", "tier=free,user=a"), None);
    for (domain, descriptor, expected) in [
        ("D", "tier=free", "did you mean `d`?"),
        ("d", "teir=free", "did you mean `tier`?"),
        ("d", "tier=Free,user=a", "did you mean `free`?"),
        ("d", "user=a,tier=free", "order matters"),
        ("d", "tier=free", "too short: the rules go on with user"),
        ("d", "tier=free,user=a,path=b", "stopped at entry 3"),
    ] {
        assert!(
            why(domain, descriptor).unwrap().contains(expected),
            "{:?}",
            why(domain, descriptor)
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

/// Stored format 1. If this fails, every counter in every user's Redis would start again.
#[test]
fn key_names_never_change() {
    let rules = rules(
        "{domain: d, defaults: {unit: day, requests_per_unit: 1}, descriptors: [
          {key: k, rate_limits: [{}, {}, {algorithm: token_bucket}, {algorithm: sliding_window, sub_windows: 2}, {calendar: true, timezone: Asia/Tokyo}]},
          {key: k, value: 'a*', share_threshold: true, rate_limit: {algorithm: sliding_log}}]}",
    );
    let resolved = rules.resolve(&request("k=v k=ab"));
    let plan =
        crate::limiter::Plan::new(&resolved.demands, crate::limiter::Call::new(0.0, None, false));
    let name = |item: &crate::store::Item| {
        String::from_utf8(crate::store::key::Names::new("").counter(item.check.key).to_vec())
            .unwrap()
    };
    assert_eq!(
        plan.items.iter().map(name).collect::<Vec<_>>(),
        [
            "weir:1:{c(8jn}>#@x4*Q((1YCQX*",
            "weir:1:{c(8jn}l:3F[Yjjm92p$]e",
            "weir:1:{c(8jn}_+-?gf-1z^_(2]>",
            "weir:1:{c(8jn}Uz8u6+1%F4d!!6E",
            "weir:1:{c(8jn}zeSy^+CZy8BKq8s",
            "weir:1:{Y3Uk.}<Q3xsu#33eR06!D"
        ]
    );
}

/// Every field of the schema is one that loads, and the other way round; and a value at or just
/// past each of its bounds loads or is refused.
#[test]
fn the_schema_tells_the_truth() {
    use serde_json::{Value, json};
    let schema: Value = serde_json::from_str(include_str!("../../docs/rules.schema.json")).unwrap();
    let signal = json!({"query": "q", "low": 0, "high": 1});
    let controller = json!({"name": "c", "prometheus": "http://p", "signals": [signal]});
    let descriptor =
        json!({"key": "k", "rate_limits": [{"unit": "second", "requests_per_unit": 1}]});
    let file = json!({"domain": "d", "defaults": {"ban": {"after": 1, "for": "1s"}}, "response": {}, "keys": {"k": {"as": "address"}}, "controllers": [controller], "descriptors": [descriptor]});
    for (definition, fields, place) in [
        ("", &build::FIELDS[..], ""),
        ("/definitions/descriptor", &descriptor::FIELDS, "/descriptors/0"),
        ("/definitions/limit", &limit::FIELDS, "/descriptors/0/rate_limits/0"),
        ("/definitions/defaults", limit::DEFAULT_FIELDS, "/defaults"),
        ("/definitions/response", &response::FIELDS, "/response"),
        ("/definitions/ban", &ban::FIELDS, "/defaults/ban"),
        ("/definitions/key", &values::FIELDS, "/keys/k"),
        ("/definitions/controller", &controller::FIELDS, "/controllers/0"),
        ("/definitions/signal", &controller::SIGNAL_FIELDS, "/controllers/0/signals/0"),
    ] {
        let properties = schema.pointer(definition).unwrap()["properties"].as_object().unwrap();
        assert_eq!(
            properties.keys().map(String::as_str).collect::<HashSet<_>>(),
            fields.iter().copied().collect()
        );
        for (name, property) in properties {
            let loads = |value: Value| {
                let mut file = file.clone();
                let fields = file.pointer_mut(place).unwrap();
                if name == "in_flight" {
                    *fields = json!({});
                }
                fields[name] = value;
                report(file.to_string()).0
            };
            for choice in property["enum"].as_array().into_iter().flatten() {
                assert!(loads(choice.clone()) && !loads("other".into()), "{name}: {choice}");
            }
            let step = if property["type"] == "integer" { 1.0 } else { 1e-7 };
            for (bound, step) in [("minimum", -step), ("maximum", step)] {
                let true_to = |bound: f64| loads(bound.into()) && !loads((bound + step).into());
                assert!(property[bound].as_f64().is_none_or(true_to), "{name}: {bound}");
            }
        }
    }
}

#[test]
fn a_comment_may_follow_a_quote_or_a_bracket_at_once() {
    let text = "domain: 'd'#é\ndescriptors:\n- {key: \"é'#\"}#\n- key: k\n  rate_limit:\n    unit: \"day\"#c\n    requests_per_unit: 1";
    assert_eq!(listing(&rules(text)), ["é'# no limit", "k 1 per day, fixed_window"]);
}

#[test]
fn the_key_of_a_route_without_a_host_name_gets_no_warning() {
    let route = "httproute/default/api/rule/0/match/0/*";
    let text = format!("domain: d\ndescriptors: [{{key: {route}, value: {route}}}]");
    assert_eq!(report(&text), (true, String::new()));
    assert!(rules(&text).resolve(&request(&format!("{route}={route}"))).rules[0].is_some());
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
