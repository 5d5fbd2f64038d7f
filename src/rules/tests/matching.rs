//! Which rule a descriptor gets, and which counter.

use super::*;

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

#[test]
fn the_key_of_a_route_without_a_host_name_gets_no_warning() {
    let route = "httproute/default/api/rule/0/match/0/*";
    let text = format!("domain: d\ndescriptors: [{{key: {route}, value: {route}}}]");
    assert_eq!(report(&text), (true, String::new()));
    assert!(rules(&text).resolve(&request(&format!("{route}={route}"))).rules[0].is_some());
}

#[test]
fn a_value_cannot_break_a_line_or_turn_the_text_after_it() {
    let rules = rules("domain: d");
    let shown = |descriptor| {
        let entries = &request(descriptor).descriptors[0].entries;
        (rules.show(entries), rules.typed(entries))
    };
    assert_eq!(shown("k=a\nb"), (r"k=a\nb".into(), None));
    assert_eq!(shown("k=a\u{202E}b"), (r"k=a\u{202e}b".into(), None));
    assert_eq!(shown("k=שלום"), ("k=שלום".into(), Some("k=שלום".into())));
}
